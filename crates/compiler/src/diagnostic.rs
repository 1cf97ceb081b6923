//! Errors and warnings as data. [`render`](crate::render) shows them to a person.

use std::fmt;

use serde::{Deserialize, Serialize};

/// Whether a diagnostic stops the build.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Severity {
    /// It does.
    Error,
    /// It does not.
    Warning,
}

macro_rules! codes {
    ($($name:ident $id:literal $summary:literal,)*) => {
        /// A kind of error or warning.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
        #[non_exhaustive]
        pub enum Code {
            $(#[doc = $summary] #[serde(rename = $id)] $name,)*
        }

        impl Code {
            /// Every code.
            pub const ALL: &[Self] = &[$(Self::$name),*];

            /// As printed: `E0008`.
            pub fn id(self) -> &'static str {
                match self { $(Self::$name => $id,)* }
            }

            /// What it means, in a sentence.
            pub fn summary(self) -> &'static str {
                match self { $(Self::$name => $summary,)* }
            }
        }
    };
}

codes! {
    Unreadable "E0001" "A file cannot be read or imported.",
    Limit "E0002" "A limit is exceeded.",
    BadWord "E0003" "Text is not a word of the language.",
    Syntax "E0004" "The words do not follow the grammar.",
    Parameters "E0005" "`lset` is missing, or the parameters are misplaced or do not agree.",
    Duplicate "E0006" "A name is declared twice.",
    NotListed "E0007" "A layer or protocol has a body but is not in `lset` or `pset`.",
    UnknownName "E0008" "A register, instance, constant, definition or layer is unknown.",
    UnknownField "E0009" "A protocol has no such field.",
    UnknownProtocol "E0010" "A protocol is unknown or not in `pset`, or has an instance and no body.",
    RegisterRange "E0011" "A register lies outside its register file.",
    RegisterOverlap "E0012" "Two registers share bits.",
    Type "E0013" "A value has the wrong type.",
    NotConstant "E0014" "A value must be constant here.",
    DoesNotFit "E0015" "A value does not fit where it goes.",
    WidthMismatch "E0016" "The sides of a `mov` differ in width.",
    Arithmetic "E0017" "A constant overflows or divides by zero.",
    NotWritable "E0018" "The target is not one of the cell's own registers.",
    WrongCell "E0019" "Only cell A decides `next_header`, `length`, `end`, `bypass` and `reject`.",
    Placement "E0020" "An instance cannot lie where it is declared.",
    BadLength "E0021" "A `length` is below the fixed size, or shifts packet bits.",
    SliceRange "E0022" "A slice lies outside its value.",
    NoTable "E0023" "Tables cannot hold this.",
    SecretFlow "E0024" "A secret flows where it must not.",
    Mismatch "E0025" "The tables made for a layer do not do what it says.",
    BadCase "E0026" "A file of test cases cannot be read.",
    CaseFails "E0027" "A test case does not get the result that it expects.",
    BadCall "E0028" "A call does not suit its definition.",
    Preprocessor "E0029" "A directive or a macro of a P4 program is wrong.",
    BadFlags "E0030" "A P4 program's flags are wrong.",
    FixedComparison "W0001" "A comparison can never hold, or always holds.",
    RoundedSize "W0002" "A protocol's fields do not fill whole bytes.",
    UnnamedHead "W0003" "No earlier layer names a head as `next_header`.",
    DeadBranch "W0004" "No packet takes a branch.",
    DeadLayer "W0005" "No packet reaches a layer.",
    Unwritten "W0006" "A register is read where no path has written it.",
    PastEnd "W0007" "A decision reads bytes past the layer's length, which the packet may lack.",
    UnknownWarning "W0008" "A comment allows or denies a warning that does not exist.",
    HiddenHead "W0009" "An instance of the entry layer lies behind the first, but looks like a second head.",
    LeadingZero "W0010" "A number starts with 0, and is decimal all the same.",
    UnboundedLoop "W0011" "A P4 parser has a loop with no stated bound.",
}

impl Code {
    /// The code with this [id](Self::id), in either case.
    pub fn find(id: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|code| code.id().eq_ignore_ascii_case(id))
    }

    /// Its usual causes and what to do, then mostly an indented example that gets it.
    pub fn explanation(self) -> &'static str {
        let mut sections = concat!("\n", include_str!("explanations.txt")).split("\n# ");
        sections.find_map(|section| section.strip_prefix(self.id())).unwrap_or_default().trim()
    }

    /// The severity that it has by default.
    pub fn severity(self) -> Severity {
        if self.id().starts_with('W') { Severity::Warning } else { Severity::Error }
    }
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.id())
    }
}

/// A place in a source file.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize)]
#[non_exhaustive]
pub struct Place {
    /// The file's name.
    pub file: String,
    /// From 1.
    pub line: u32,
    /// In characters, from 1.
    pub column: u32,
    /// The source line, so that the place can be shown without the file.
    #[serde(skip)]
    pub excerpt: Excerpt,
}

impl Place {
    /// A place with no excerpt.
    pub fn new(file: impl Into<String>, line: u32, column: u32) -> Self {
        Self { file: file.into(), line, column, excerpt: Excerpt::default() }
    }
}

/// A source line, cut in three around the text that is meant. Very long parts are shortened.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Excerpt {
    /// What stands before it.
    pub before: String,
    /// The text itself.
    pub marked: String,
    /// What stands after it.
    pub after: String,
}

/// An error or a warning.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Diagnostic {
    /// Whether it stops the build.
    pub severity: Severity,
    /// Its kind, as [`Code::id`] gives it. It is text so that a newer daemon's codes pass through.
    pub code: String,
    /// What is wrong.
    pub message: String,
    /// Where.
    #[serde(flatten)]
    pub place: Place,
    /// What to do about it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub help: Option<String>,
}

impl Diagnostic {
    /// A diagnostic with no help.
    pub fn new(
        severity: Severity,
        code: impl ToString,
        message: impl Into<String>,
        place: Place,
    ) -> Self {
        Self { severity, code: code.to_string(), message: message.into(), place, help: None }
    }

    /// Whether it stops the build.
    pub fn is_error(&self) -> bool {
        self.severity == Severity::Error
    }
}
