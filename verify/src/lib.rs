//! Proofs about tables. This crate knows nothing of files or gRPC.
