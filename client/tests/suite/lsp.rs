//! The language server, over its real standard input and output.

use std::fs;
use std::io::{BufReader, Write};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{Receiver, channel};

use lsp_server::Message;
use p3_testkit::process::{PATIENCE, Ran, program};
use p3_testkit::site::Site;
use serde_json::{Value, json};

struct Editor {
    site: Site,
    server: Child,
    inbox: Receiver<Message>,
    /// Notifications that came while an answer was awaited.
    kept: Vec<Value>,
}

impl Editor {
    /// The examples, in a folder whose name a URI must escape.
    fn start(encodings: &[&str]) -> Self {
        let site = Site::with(&[]);
        site.copy(&p3_testkit::root().join("examples"), "my spécs");
        let mut server = site
            .command("p3ctl", "lsp")
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let (mut output, (sender, inbox)) =
            (BufReader::new(server.stdout.take().unwrap()), channel());
        std::thread::spawn(move || {
            std::iter::from_fn(|| Message::read(&mut output).unwrap())
                .try_for_each(|m| sender.send(m).ok())
        });
        let mut editor = Self { site, server, inbox, kept: Vec::new() };
        assert_eq!(editor.call("textDocument/hover", json!({}))["error"]["code"], -32002);
        let answer = editor.call(
            "initialize",
            json!({ "capabilities": { "general": { "positionEncodings": encodings } } }),
        );
        assert_eq!(
            answer["result"]["capabilities"]["positionEncoding"],
            *encodings.first().unwrap_or(&"utf-16")
        );
        editor
    }

    fn uri(&self, name: &str) -> String {
        format!("file://{}my%20sp%C3%A9cs/{name}", self.site.path("").display())
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.site.path("my spécs").join(name)).unwrap()
    }

    fn send(&mut self, mut message: Value) {
        message["jsonrpc"] = "2.0".into();
        self.send_text(&message.to_string());
    }

    fn send_text(&mut self, body: &str) {
        write!(self.server.stdin.as_mut().unwrap(), "Content-Length: {}\r\n\r\n{body}", body.len())
            .unwrap();
    }

    fn receive(&mut self) -> Value {
        json!(self.inbox.recv_timeout(PATIENCE).unwrap())
    }

    fn call(&mut self, method: &str, params: Value) -> Value {
        self.send(json!({ "id": 1, "method": method, "params": params }));
        loop {
            match self.receive() {
                answer if answer["id"] == 1 => return answer,
                other => self.kept.push(other),
            }
        }
    }

    /// `what` is `Open`, `Change` or `Close`.
    fn tell(&mut self, what: &str, name: &str, text: &str) {
        let params = json!({ "textDocument": { "uri": self.uri(name), "text": text }, "contentChanges": [{ "text": text }] });
        self.send(json!({ "method": format!("textDocument/did{what}"), "params": params }));
    }

    /// The next diagnostics for a file.
    fn diagnostics(&mut self, name: &str) -> Vec<Value> {
        loop {
            if let Some(place) =
                self.kept.iter().position(|note| note["params"]["uri"] == self.uri(name))
            {
                return self.kept.remove(place)["params"]["diagnostics"]
                    .as_array()
                    .unwrap()
                    .clone();
            }
            let next = self.receive();
            self.kept.push(next);
        }
    }

    /// Asks about the `|` in `marked`, which is otherwise a part of `text`.
    fn ask(&mut self, what: &str, name: &str, text: &str, marked: &str) -> Value {
        let before =
            &text[..text.find(&marked.replace('|', "")).expect(marked) + marked.find('|').unwrap()];
        let character = before.rsplit('\n').next().unwrap().encode_utf16().count();
        let position = json!({ "line": before.matches('\n').count(), "character": character });
        self.call(
            &format!("textDocument/{what}"),
            json!({ "textDocument": { "uri": self.uri(name) }, "position": position }),
        )["result"]
            .take()
    }
}

impl Drop for Editor {
    fn drop(&mut self) {
        let _ = self.server.kill().and_then(|()| self.server.wait());
    }
}

fn columns(range: &Value) -> [u64; 2] {
    ["start", "end"].map(|end| range[end]["character"].as_u64().unwrap())
}

#[test]
fn errors_come_as_one_types_with_columns_in_the_editors_unit() {
    for (encodings, column) in [(&[][..], 32), (&["utf-8", "utf-16"], 37), (&["utf-32"], 31)] {
        let mut editor = Editor::start(encodings);
        let good = editor.read("edge.p3").replace('\n', "\r\n");
        editor.tell("Open", "edge.p3", &good);
        assert!(editor.diagnostics("edge.p3").is_empty());
        editor.tell(
            "Change",
            "edge.p3",
            &good.replace("mov ttl, v4.ttl;", "/* é帧😀 */ mov ttl, v4.tll;"),
        );
        let found = editor.diagnostics("edge.p3");
        assert_eq!(
            (found.len(), &found[0]["code"], columns(&found[0]["range"])),
            (1, &"E0009".into(), [column - 1, column + 2])
        );
        assert!(found[0]["message"].as_str().unwrap().ends_with("did you mean `ttl`?"));
        editor.tell("Change", "edge.p3", &good);
        assert!(editor.diagnostics("edge.p3").is_empty());
    }
}

#[test]
fn half_a_surrogate_pair_is_a_character_and_a_bad_message_is_passed_over() {
    let mut editor = Editor::start(&[]);
    editor.send_text("{ no JSON");
    let document = json!({ "uri": editor.uri("new.p3"), "text": "/* HERE */ const A = B;" });
    let open = json!({ "method": "textDocument/didOpen", "params": { "textDocument": document } });
    editor.send_text(&open.to_string().replace("HERE", r"\ud800\ud83d\ude00\udc00\\ud800"));
    assert_eq!(columns(&editor.diagnostics("new.p3")[0]["range"]), [27, 28]);
}

#[test]
fn a_byte_order_mark_that_the_editor_sends_is_a_column() {
    let (mut editor, text) = (Editor::start(&[]), "\u{feff}const A = 1; const B = A; const C = D;");
    editor.tell("Open", "marked.p3", text);
    assert_eq!(columns(&editor.diagnostics("marked.p3")[0]["range"]), [37, 38]);
    assert_eq!(columns(&editor.ask("hover", "marked.p3", text, "= A|;")["range"]), [24, 25]);
}

#[test]
fn a_library_is_checked_in_the_specs_that_import_it() {
    let mut editor = Editor::start(&[]);
    let broken = editor.read("plain/headers.p3").replace("ihl * 4", "ihll * 4");
    editor.tell("Open", "plain/headers.p3", &broken);
    let found = editor.diagnostics("plain/headers.p3");
    assert_eq!((found.len(), &found[0]["code"]), (1, &"E0008".into()));

    // An unsaved change to the library shows in a spec that is not open, and goes with the change.
    editor.tell(
        "Change",
        "plain/headers.p3",
        &broken.replace("ihll", "ihl").replace("ttl : 8", "life : 8"),
    );
    assert_eq!(editor.diagnostics("edge.p3")[0]["code"], "E0009");
    editor.tell("Close", "plain/headers.p3", "");
    assert!(
        editor.diagnostics("edge.p3").is_empty()
            && editor.diagnostics("plain/headers.p3").is_empty()
    );

    // An error on disk in a library that is not open shows there.
    fs::write(editor.site.path("my spécs/plain/headers.p3"), broken).unwrap();
    editor.tell("Open", "edge.p3", &editor.read("edge.p3"));
    assert_eq!(editor.diagnostics("plain/headers.p3")[0]["code"], "E0008");
}

#[test]
fn names_are_described_found_and_completed() {
    let mut editor = Editor::start(&[]);
    let text = editor.read("edge.p3").replace(
        "mov ttl, v4.ttl;",
        "/* 😀 */ mov ttl, v4.ttl; mov next, label[7:0]; mov ttl, v6.",
    );
    editor.tell("Open", "edge.p3", &text);
    for (marked, said) in [
        ("v4.t|tl", "field ipv4.ttl: 8 bits at bit 64 (byte 8), shown as decimal"),
        ("😀 */ mov ttl|", "register ttl: IRF[15:8], 8 bits, in cell A of layer l3"),
        ("|label[7:0]", "register label: IRF[19:0], 20 bits, in cell A of layer label2"),
        ("mov dst, |v6", "instance v6 of ipv6, in layer l3"),
        ("    ip|v4 v4", "protocol ipv4: 20 bytes or more"),
        ("next_header = control|_word", "protocol control_word: 4 bytes"),
        ("label2, l|3", "layer l3: number 4 of lset"),
    ] {
        assert_eq!(editor.ask("hover", "edge.p3", &text, marked)["contents"]["value"], said);
    }
    assert_eq!(columns(&editor.ask("hover", "edge.p3", &text, "v4.|ttl")["range"]), [29, 32]);
    assert_eq!(editor.ask("hover", "edge.p3", &text, "// Ethernet inside I|Pv6"), Value::Null);

    let (found, library) =
        (editor.ask("definition", "edge.p3", &text, "v4.t|tl"), editor.read("plain/headers.p3"));
    let line =
        Vec::from_iter(library.lines()).iter().rposition(|line| line.contains("ttl : 8")).unwrap();
    assert_eq!(
        (&found["uri"], &found["range"]["start"]),
        (&editor.uri("plain/headers.p3").into(), &json!({ "line": line, "character": 8 }))
    );
    assert_eq!(
        editor.ask("definition", "edge.p3", &text, "\"plain/he|aders.p3")["uri"],
        editor.uri("plain/headers.p3")
    );
    editor.tell("Open", "plain/headers.p3", &library);
    assert_eq!(
        editor.ask("hover", "plain/headers.p3", &library, "next == IP_|UDP")["contents"]["value"],
        "const IP_UDP = 17"
    );

    for (marked, offered, withheld) in [
        ("mov ttl, v6.|\n", "hop_limit", "ihl"),
        ("mov next, |label", "label", "src"),
        ("mov dst, |v6", "IP_TCP", "ttl"),
        ("next_header = |ipv4", "ipv6", "mov"),
        ("😀 */ |mov", "elseif", "pset"),
    ] {
        let items = editor.ask("completion", "edge.p3", &text, marked);
        let has = |label: &str| items.as_array().unwrap().iter().any(|item| item["label"] == label);
        assert!(has(offered) && !has(withheld), "{marked}: {items}");
    }
}

#[test]
fn it_formats_survives_any_position_and_ends_when_told() {
    let mut editor = Editor::start(&[]);
    let format = json!({ "textDocument": { "uri": editor.uri("new.p3") } });
    editor.tell("Open", "new.p3", "const A=1;//é");
    assert_eq!(
        editor.call("textDocument/formatting", format.clone())["result"][0]["newText"],
        "const A = 1; //é\n"
    );
    editor.tell("Change", "new.p3", "const A=;");
    assert_eq!(editor.call("textDocument/formatting", format)["result"], Value::Null);

    let (mut random, text) =
        (fastrand::Rng::with_seed(1), editor.read("lib/link.p3").replace("//", "// é😀"));
    for _ in 0..40 {
        editor.tell(
            "Change",
            "new.p3",
            &String::from_utf8_lossy(&p3_testkit::mangle(&mut random, text.as_bytes())),
        );
        for what in ["hover", "definition", "completion"].repeat(3) {
            let position = json!({ "line": random.u32(..110), "character": random.u32(..30) });
            let params =
                json!({ "textDocument": { "uri": editor.uri("new.p3") }, "position": position });
            assert!(editor.call(&format!("textDocument/{what}"), params)["error"].is_null());
        }
    }
    assert_eq!(editor.call("textDocument/hover", json!(7))["result"], Value::Null);
    assert_eq!(editor.call("textDocument/rename", json!({}))["error"]["code"], -32601);
    editor.call("shutdown", Value::Null);
    editor.send(json!({ "method": "exit" }));
    assert!(editor.server.wait().unwrap().success());
}

#[test]
#[ignore = "needs Neovim"]
fn neovim_gets_errors_with_the_given_set_up() {
    let site = Site::with_examples();
    site.edit("edge.p3", "mov ttl, v4.ttl;", "/* é😀 */ mov ttl, v4.tll;");
    let show = "lua vim.wait(60000, function() return #vim.diagnostic.get(0) > 0 end) \
                local found = vim.diagnostic.get(0)[1] \
                io.write(vim.fn.getline(found.lnum + 1):sub(found.col + 1, found.end_col)) vim.cmd('qa!')";
    let path = format!(
        "{}:{}",
        program("p3ctl").parent().unwrap().display(),
        std::env::var("PATH").unwrap()
    );
    let mut neovim = Command::new("nvim");
    neovim
        .args(["--headless", "-n", "-i", "NONE", "-u"])
        .arg(p3_testkit::root().join("editors/neovim.lua"));
    neovim
        .args(["-c", "edit specs/edge.p3", "-c", show, "-c", "cquit"])
        .current_dir(site.path(""))
        .env("PATH", path)
        .env("HOME", site.path(""));
    assert_eq!(Ran::of(neovim.stdin(Stdio::null())).ok().out, "tll");
}
