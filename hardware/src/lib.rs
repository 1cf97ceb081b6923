//! The hardware parser core, as software sees it. This crate knows nothing of P3 source or gRPC.
