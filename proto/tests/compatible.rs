//! No change to the `.proto` files may break a client.
//!
//! `promised.txt` has a line for each thing that a client can rely on. Lines are only ever added,
//! which `.ci/run` checks against the file's history.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use prost_types::{DescriptorProto, EnumDescriptorProto};

const FILES: [&str; 3] = ["p3/v1/control.proto", "p3/v1/device.proto", "p3/v1/packets.proto"];

fn values(scope: &str, all: &[EnumDescriptorProto], facts: &mut BTreeSet<String>) {
    for listed in all {
        let each = listed.value.iter().map(|value| {
            format!("{scope}.{}: {} = {}", listed.name(), value.name(), value.number())
        });
        facts.extend(each);
    }
}

fn messages(scope: &str, all: &[DescriptorProto], facts: &mut BTreeSet<String>) {
    for message in all {
        let name = format!("{scope}.{}", message.name());
        facts.extend(message.field.iter().map(|field| {
            let kind = field
                .type_name
                .clone()
                .unwrap_or_else(|| format!("{:?}", field.r#type()).to_lowercase());
            let manner = match field.oneof_index {
                Some(index) => format!("oneof {} ", message.oneof_decl[index as usize].name()),
                None if field.label() == prost_types::field_descriptor_proto::Label::Repeated => {
                    "repeated ".to_owned()
                }
                None => String::new(),
            };
            format!(
                "{name}: {manner}{kind} {} = {} as {}",
                field.name(),
                field.number(),
                field.json_name()
            )
        }));
        messages(&name, &message.nested_type, facts);
        values(&name, &message.enum_type, facts);
        facts.insert(name);
    }
}

/// What a client of the files below `folder` can rely on. Generated code depends on which file a
/// thing is in, so that counts too.
fn facts(folder: &Path) -> BTreeSet<String> {
    let mut facts = BTreeSet::new();
    for file in protox::compile(FILES, [folder])
        .unwrap()
        .file
        .iter()
        .filter(|file| FILES.contains(&file.name()))
    {
        let scope = format!("{} {}", file.name(), file.package());
        messages(&scope, &file.message_type, &mut facts);
        values(&scope, &file.enum_type, &mut facts);
        for (service, call) in file
            .service
            .iter()
            .flat_map(|service| service.method.iter().map(move |call| (service, call)))
        {
            let [takes, gives] = [call.client_streaming(), call.server_streaming()]
                .map(|streams| if streams { "stream " } else { "" });
            facts.insert(format!(
                "{scope}.{}: {}({takes}{}) returns {gives}{}",
                service.name(),
                call.name(),
                call.input_type(),
                call.output_type()
            ));
        }
    }
    facts
}

fn promised() -> BTreeSet<String> {
    fs::read_to_string("promised.txt").unwrap().lines().map(str::to_owned).collect()
}

#[test]
fn all_that_was_promised_is_still_there_and_all_that_is_there_is_promised() {
    let (now, promised) = (facts(Path::new(".")), promised());
    let broken: Vec<_> = promised.difference(&now).collect();
    assert!(broken.is_empty(), "this change breaks clients, which rely on {broken:#?}");
    let added: String = now.difference(&promised).map(|fact| format!("{fact}\n")).collect();
    assert!(added.is_empty(), "append these lines to proto/promised.txt:\n{added}");
}

#[test]
fn each_kind_of_breaking_change_is_seen_and_an_addition_is_none() {
    for (old, new, breaks) in [
        ("string spec = 1;", "string spec = 90;", true),
        ("string spec = 1;", "bytes spec = 1;", true),
        ("string spec = 1;", "string name_of_spec = 1;", true),
        ("string spec = 1;", "repeated string spec = 1;", true),
        ("optional double tolerance", "double tolerance", true),
        ("bool ok = 2;", "", true),
        ("SEVERITY_WARNING = 2;", "SEVERITY_WARNING = 3;", true),
        ("returns (stream Event)", "returns (Event)", true),
        ("rpc Push(", "rpc Send(", true),
        ("bool ok = 2;", "bool ok = 2; string more = 90;", false),
    ] {
        let folder = tempfile::tempdir().unwrap();
        fs::create_dir_all(folder.path().join("p3/v1")).unwrap();
        for file in FILES {
            fs::write(
                folder.path().join(file),
                fs::read_to_string(file).unwrap().replacen(old, new, 1),
            )
            .unwrap();
        }
        assert_eq!(!promised().is_subset(&facts(folder.path())), breaks, "{new}");
    }
}
