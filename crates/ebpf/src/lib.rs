//! Turns a release into an eBPF program, and runs that in Linux. It needs no clang, no libbpf and no
//! object file. This crate knows nothing of P3 source or of gRPC.
//!
//! ```text
//! release ─▶ the engine's plan ─▶ generate ─▶ Generated ─▶ Loaded ─▶ Attachment
//!            decision graphs      └ no system calls ┘     └──── kernel ────┘
//! ```
//!
//! The programs share this library; it is no part of the promised interface.

#![doc(hidden)]

mod asm;
mod c_header;
mod error;
mod generate;
mod kernel;
mod layout;

pub use asm::{Code, Instruction, MapName, Reference};
pub use error::{KernelError, Unfit};
pub use generate::{Counts, Generated, Hook, Job, Onward};
pub use kernel::{Attachment, Loaded, Loader, Place, Sample, Site, time_pinned};
pub use layout::Layout;
