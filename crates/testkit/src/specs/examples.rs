//! The examples as text, and changed copies of them.

use std::fs;

use crate::{files_in, root};

/// The specs in `examples/`.
pub const NAMES: [&str; 5] = ["enterprise", "datacenter", "edge", "service_provider", "full"];

/// The path below `examples/` and the text of each spec and library, after `change`.
pub fn files(change: impl Fn(&str) -> String) -> Vec<(String, String)> {
    let folder = root().join("examples");
    let paths = ["", "lib", "plain"].map(|below| files_in(&folder.join(below), &["p3"])).concat();
    let read = |path: &std::path::PathBuf| {
        let name = path.strip_prefix(&folder).expect("it lies below").display().to_string();
        (name, change(&fs::read_to_string(path).expect("an example can be read")))
    };
    paths.iter().map(read).collect()
}

/// The same meaning in other tables: registers lie elsewhere, each `==` becomes two bounds that
/// split on the value's low bit, and IPv4's length is worked out in halves.
pub fn reworded(text: &str) -> String {
    let reword = |line: &str| {
        if let Some((before, range)) = line.split_once("IRF[") {
            let bounds = range.trim_end_matches("];").split(':');
            let moved: Vec<_> =
                bounds.map(|bit| (bit.parse::<u32>().expect("a number") + 8).to_string()).collect();
            return format!("{before}IRF[{}];\n", moved.join(":"));
        }
        let mut words: Vec<String> = line.split(' ').map(str::to_owned).collect();
        let is_plain = |word: &str| !word.contains(['(', ')']);
        for at in (1..words.len().saturating_sub(1)).rev() {
            let (left, right) = (
                words[at - 1].trim_start_matches('('),
                words.get(at + 1).map_or("", |word| word.trim_end_matches(')')),
            );
            let is_whole = at < 2 || words[at - 2] != "++";
            if words[at] == "==" && is_plain(left) && is_plain(right) && is_whole {
                let open = &words[at - 1][..words[at - 1].len() - left.len()];
                let close = &words[at + 1][right.len()..];
                let bounds = format!("{open}(not ({left} < {right}) && {left} <= {right}){close}");
                words.splice(at - 1..=at + 1, [bounds, String::new(), String::new()]);
            }
        }
        words.join(" ") + "\n"
    };
    let halves = "if (ihl > 7) length = 32 + ihl[2:0] * 4; else length = ihl[2:0] * 4; endif";
    text.lines().map(reword).collect::<String>().replace("length = ihl * 4;", halves)
}

/// With one line changed: IPv4 goes on to the next header in a second fragment too.
pub fn with_one_change(text: &str) -> String {
    text.replacen("if (fragment_offset == 0)", "if (fragment_offset <= 1)", 1)
}
