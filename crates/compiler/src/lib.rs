//! The P3 compiler: text to typed tree to tables, with diagnostics and the reference interpreter.
//!
//! This crate knows nothing of files, tokio or sled. Text arrives through [`Sources`], and
//! compiled layers are kept through [`LayerCache`].
//!
//! ```text
//! syntax ─▶ load ─▶ spec ─▶ input ─▶ check ─▶ lower ─▶ prove ─▶ secrets, reach ─▶ link
//!  per declaration   once    └─ per layer, in parallel, cached ─┘  across layers
//! ```
//!
//! ```
//! use p3_compiler::{Compiler, MemorySources};
//!
//! let sources = MemorySources::single("tiny.p3", "
//!     lset = { only };
//!     protocol tag { fields = { kind : 8; } }
//!     only { ARegisters { kind : 8; } tag t; cellA { mov kind, t.kind; } }
//! ");
//! let build = Compiler::new().build("tiny.p3", &sources);
//! assert!(build.diagnostics().is_empty());
//! assert_eq!(build.release().map(|release| release.layers().len()), Some(1));
//! ```

mod build;
mod cache;
mod check;
mod codec;
mod compile;
mod compiled;
mod cursor;
mod declared;
mod diagnostic;
mod directives;
mod finding;
mod format;
// For the P4 front end, and no part of the promised interface.
#[doc(hidden)]
pub mod front;
mod input;
mod interpret;
mod keyed;
// For `p3ctl`, and no part of the promised interface.
#[doc(hidden)]
pub mod library;
pub mod limits;
mod lints;
mod load;
mod lower;
mod memory;
mod outline;
mod prove;
mod reach;
mod render;
mod report;
mod secrets;
mod show;
mod source;
mod spec;
mod syntax;
#[doc(hidden)]
#[allow(missing_docs, reason = "it is public only for `front`")]
pub mod typed;

pub use build::{Build, Compiler, LayerOutcome, LayerReport};
pub use cache::LayerCache;
// For the language server, and no part of the promised interface.
#[doc(hidden)]
pub use cursor::Cursor;
pub use diagnostic::{Code, Diagnostic, Excerpt, Place, Severity};
pub use format::format;
pub use interpret::{Interpreter, Program};
pub use lints::{Level, Lints, UnknownWarning, Warnings};
// For `p3ctl` and the proofs, and no part of the promised interface.
#[doc(hidden)]
pub use outline::header_fields;
pub use outline::{Symbol, SymbolKind, body_of, outline};
pub use render::printable;
pub use source::{MemorySources, SourceError, SourceFile, Sources, import_path, is_spec};
