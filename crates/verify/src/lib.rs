//! Questions about whole releases, answered for all packets: where two differ ([`diff`]), and which
//! packet reaches each row ([`row_packets`]). Beside them, the test [`Cases`] that spec authors write.
//!
//! This crate knows nothing of files or gRPC. Every packet that it gives has been run through the
//! table engine and found to do what is said of it.
//!
//! ```
//! use p3_compiler::{Compiler, MemorySources};
//! use p3_verify::{DiffOptions, Verdict, diff};
//!
//! let [old, new] = ["t.kind == 7", "t.kind >= 7"].map(|condition| {
//!     let text = format!("
//!         lreglen = 3 bytes; creglen = 1 bytes; pset = {{ tag }}; lset = {{ only }};
//!         protocol tag {{ fields = {{ kind : 8; }} }}
//!         only {{ ARegisters {{ hit = IRF[0]; }} tag t; cellA {{ if ({condition}) set hit, 1; endif }} }}");
//!     Compiler::new().build("a.p3", &MemorySources::single("a.p3", text)).release().unwrap().clone()
//! });
//! let found = diff(&old, &new, &DiffOptions::default())?;
//! assert_eq!(found.verdict, Verdict::Different);
//! assert!(found.differences[0].packet[0] > 7);
//! # Ok::<(), p3_verify::DiffError>(())
//! ```

mod assume;
mod cases;
mod diff;
mod pipeline;
mod plausible;
mod replay;
mod rows;
mod search;
mod splice;
mod walk;

pub use cases::{CASES_ENDING, CaseResults, Cases, cases_path};
pub use diff::{Diff, DiffError, DiffOptions, Difference, DifferenceKind, Verdict, diff};
pub use rows::{RowPacket, RowPackets, row_packets};
pub use search::LONGEST_WITNESS;
