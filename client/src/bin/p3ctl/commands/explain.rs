//! `p3ctl explain` prints the explanation of an error's or a warning's code, or lists the codes.

use p3_compiler::Code;
use serde_json::json;

use crate::failure::{Done, Failure};
use crate::output::Output;

/// Explain an error or a warning
#[derive(clap::Args)]
#[command(after_help = "Example:\n  p3ctl explain E0023")]
pub struct Args {
    /// Its code [default: list them all]
    code: Option<String>,
}

pub fn run(arguments: &Args, out: &mut Output) -> Done {
    let described = |code: &Code| json!({ "code": code.id(), "summary": code.summary(), "explanation": code.explanation() });
    let Some(id) = &arguments.code else {
        return Code::ALL.iter().try_for_each(|code| match out.is_json {
            true => out.json(&described(code)),
            false => out.line(format!("{code}  {}", code.summary())),
        });
    };
    let unknown =
        || Failure::Message(format!("there is no code {id:.40}; `p3ctl explain` lists them"));
    let code = Code::find(id).ok_or_else(unknown)?;
    if out.is_json {
        return out.json(&described(&code));
    }
    let text = format!("{code}: {}\n\n{}", code.summary(), code.explanation());
    text.replacen("\n\n    ", "\n\nFor example, this gets it:\n\n    ", 1)
        .lines()
        .try_for_each(|line| out.line(line))
}
