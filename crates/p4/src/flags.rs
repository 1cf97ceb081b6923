//! The flags that a P4 program is built with, from a command line or from the file beside it.

use clap::{Args, FromArgMatches};
use p3_compiler::{Code, Sources, import_path};

use crate::source::{Checked, Spot, Texts};

/// `-I`, `-D`, `--parser`, `--loop-bound` and `--value-set`.
#[derive(Clone, Debug, Default, Args)]
#[command(next_help_heading = "P4 programs", about = None, long_about = None)]
pub struct Flags {
    /// Look for includes here too
    #[arg(short = 'I', value_name = "DIR")]
    pub include: Vec<String>,
    /// Define a macro
    #[arg(short = 'D', value_name = "NAME[=VALUE]")]
    pub define: Vec<String>,
    /// The parser to take [default: the first in `main`]
    #[arg(long, value_name = "NAME")]
    pub parser: Option<String>,
    /// How often a packet may go round a loop that no stack bounds [default: 8]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(..=255))]
    pub loop_bound: Option<u32>,
    /// The members of a value_set, such as 'ports=4789,8472'
    #[arg(long, value_name = "NAME=MEMBER,...")]
    pub value_set: Vec<String>,
}

/// The file that holds the flags of the program at `program`.
pub fn flags_path(program: &str) -> String {
    std::path::Path::new(program).with_extension("p4flags").to_string_lossy().into_owned()
}

impl Flags {
    /// The flags in the file beside `root`, and then these.
    pub(crate) fn after_those_of(
        &self,
        root: &str,
        sources: &dyn Sources,
        texts: &mut Texts,
    ) -> Checked<Self> {
        let (path, mut all) = (flags_path(root), Self::default());
        if let Some(text) = texts.read(&path, sources, Spot::default())? {
            let mut start = 0;
            for line in texts.get(text).text.split('\n') {
                let spot = Spot { text, start, end: start + line.len() as u32, by: None };
                let mut own = Self::of_line(line).or_else(|why| spot.fail(Code::BadFlags, why))?;
                own.include.iter_mut().for_each(|folder| *folder = import_path(&path, folder));
                all.add(own);
                start = spot.end + 1;
            }
        }
        all.add(self.clone());
        Ok(all)
    }

    fn add(&mut self, later: Self) {
        self.include.extend(later.include);
        self.define.extend(later.define);
        self.value_set.extend(later.value_set);
        self.parser = later.parser.or(self.parser.take());
        self.loop_bound = later.loop_bound.or(self.loop_bound);
    }

    fn of_line(line: &str) -> Result<Self, String> {
        let command = clap::Command::new("flags").no_binary_name(true).disable_help_flag(true);
        let matches = Self::augment_args(command).try_get_matches_from(words(line)?);
        matches.and_then(|matches| Self::from_arg_matches(&matches)).map_err(|error| {
            let text = error.to_string();
            format!("{:.200}", text.lines().next().unwrap_or("").trim_start_matches("error: "))
        })
    }
}

/// Splits `line` as a shell would: at spaces outside quotes, and up to a word that starts with `#`.
fn words(line: &str) -> Result<Vec<String>, String> {
    let (mut words, mut word, mut quote) = (Vec::new(), None::<String>, None);
    for c in line.chars() {
        match (quote, c) {
            (Some(open), _) if c == open => quote = None,
            (None, '\'' | '"') => quote = Some(c),
            (None, '#') if word.is_none() => break,
            (None, _) if c.is_whitespace() => words.extend(word.take()),
            _ => word.get_or_insert_default().push(c),
        }
    }
    words.extend(word);
    quote.map_or(Ok(words), |open| Err(format!("the quote {open} is not closed")))
}
