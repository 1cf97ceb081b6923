use crate::build;

/// `first` runs in cell A of `l`, which sees `h`, `x` and `over`; `second` in that of `m`.
fn spec(first: &str, second: &str) -> String {
    format!(
        "lreglen = 12 bytes; creglen = 4 bytes; pset = {{ p, q }}; lset = {{ l, m }}; secret port = IRF[7:0];
         protocol p {{ fields = {{ a : 8; key : 8 secret; }} }}
         protocol q {{ fields = {{ a : 8; secret : 8; }} }}
         l {{ ARegisters {{ r = IRF[7:0]; secret k = IRF[15:8]; }} p h; q x; cellA {{ next_header = q; {first} }} }}
         m {{ ARegisters {{ t = IRF[7:0]; secret secret = IRF[15:8]; }} q g; cellA {{ {second} }} }}"
    )
}

/// The path of each flow that is refused, without its places.
fn leaks(text: &str) -> Vec<String> {
    let build = build(text);
    let errors: Vec<_> = build.diagnostics().iter().filter(|found| found.is_error()).collect();
    assert!(errors.iter().all(|found| found.code == "E0024"), "{errors:?}");
    assert_eq!(build.release().is_some(), errors.is_empty());
    let path = |help: &str| {
        let steps = help.trim_start_matches("the path is ").split(" → ");
        steps
            .map(|step| step.split(" (").next().unwrap().replace('`', ""))
            .collect::<Vec<_>>()
            .join(" > ")
    };
    errors.iter().map(|found| path(found.help.as_ref().unwrap())).collect()
}

#[test]
fn every_kind_of_flow_is_refused_with_its_path() {
    for (first, second, path) in [
        ("mov r, h.key;", "", "secret h.key > r"),
        ("mov r, port;", "", "secret port > r"),
        ("mov k ++ r, h.a ++ h.key;", "", "secret h.key > r"),
        ("mov r, (h.key ++ h.a)[8:1];", "", "secret h.key > r"),
        ("lg r, h.key, 3;", "", "secret h.key > r"),
        ("length = 2 + h.key[0];", "", "secret h.key > length"),
        ("mov k, h.key; mov r, k;", "", "secret h.key > k > r"),
        ("if (h.key == 1) set r, 1; endif", "", "secret h.key > if > r"),
        ("if (h.key == 1) set k, 1; else bypass = 1; endif", "", "secret h.key > if > bypass"),
        (
            "if (h.key == 1) if (h.a == 1) next_header = p; endif endif",
            "",
            "secret h.key > if > next_header",
        ),
        ("mov k, h.key;", "mov t, k;", "secret h.key > k > t"),
        ("set k, 1;", "if (k == 1) length = 3; endif", "secret k > if > length"),
        (
            "length = 1;",
            "mov t, g.a;",
            "secret h.key > the bytes that layer l leaves to the next > t",
        ),
    ] {
        assert_eq!(leaks(&spec(first, second)), [path], "{first} {second}");
    }
}

#[test]
fn a_secret_stays_one_under_any_other_name() {
    let over = spec("mov r, x.secret;", "").replace("p h; q x;", "p h; q x; p y;");
    assert_eq!(leaks(&over), ["secret y.key > r"]);
    let ahead =
        spec("next_header = p; if (x.secret == 1) bypass = 2; endif", "").replace("q g;", "p g;");
    assert_eq!(leaks(&ahead), ["secret g.key > the bytes that layer l sees ahead > if > bypass"]);
}

#[test]
fn a_header_that_varies_still_covers_its_own_secret() {
    let varying = |first: &str| {
        spec(first, "mov t, g.a;")
            .replace("8 secret; }", "8 secret; } length = a;")
            .replace(" q x;", "")
    };
    assert_eq!(leaks(&varying("")), [""; 0]);
    assert_eq!(leaks(&varying("length = length(h) + 1;")), [""; 0]);
    assert_eq!(leaks(&varying("length = length(h) - 1;")).len(), 1);
}

#[test]
fn secrets_may_go_to_secret_registers_and_the_rest_stays_free() {
    for (first, second) in [
        ("mov r ++ k, h.a ++ h.key;", "mov secret, k; mov t, g.secret;"),
        ("if (h.a == 1) set r, 1; elseif (h.key == 1) set k, 1; endif length = 2 + h.a;", ""),
        ("mov r, (h.key ++ h.a)[7:0]; eq k, h.key, port;", "if (k == 1) mov secret, g.a; endif"),
        ("mov r, ((h.key ++ h.a) & 0x00ff)[11:4]; mov r, x.secret;", ""),
    ] {
        assert_eq!(leaks(&spec(first, second)), [""; 0], "{first} {second}");
    }
}

#[test]
fn a_release_names_its_secrets_in_an_image_too() {
    let release = build(spec("mov k, h.key; mov r, h.a;", "")).release().unwrap().clone();
    let names =
        [("l", "k"), ("m", "secret")].map(|(layer, name)| (layer.to_owned(), name.to_owned()));
    assert_eq!(release.manifest().secrets, names);
    let read = p3_tables::Release::from_image(&release.to_image()).unwrap();
    assert_eq!((read.id(), read.manifest()), (release.id(), release.manifest()));
    let open = build(spec("mov k, h.key; mov r, h.a;", "").replace("secret secret", "secret"));
    assert_ne!(open.release().unwrap().id(), release.id());
}
