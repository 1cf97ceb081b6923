//! The threads that the compiler runs on.

use std::sync::LazyLock;

/// Runs `work` on threads whose stacks have room for the deepest nesting that the limits allow.
pub(crate) fn on_compiler_threads<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    static POOL: LazyLock<Option<rayon::ThreadPool>> = LazyLock::new(|| {
        let builder = rayon::ThreadPoolBuilder::new().thread_name(|n| format!("p3-compile-{n}"));
        builder.stack_size(32 << 20).build().ok()
    });
    match &*POOL {
        Some(pool) => pool.install(work),
        None => work(),
    }
}
