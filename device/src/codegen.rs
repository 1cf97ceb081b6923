//! Generates machine code in the background. Until a thing has its code, it walks its tables.

use std::sync::mpsc::{Sender, channel};
use std::sync::{Arc, LazyLock, Weak};

use p3_engine::Parser;
use p3_query::Prepared;

/// Something that runs faster once it has been compiled.
pub(crate) trait Compile: Send + Sync {
    fn compile(&self);
}

impl Compile for Parser {
    fn compile(&self) {
        let coverage = Parser::compile(self);
        tracing::debug!(heads = coverage.heads, native = coverage.native, "generated code");
    }
}

impl Compile for Prepared {
    fn compile(&self) {
        Prepared::compile(self);
    }
}

/// What waits for machine code. All the devices in a process share the one thread.
static QUEUE: LazyLock<Sender<Weak<dyn Compile>>> = LazyLock::new(|| {
    let (queue, waiting) = channel::<Weak<dyn Compile>>();
    let started = std::thread::Builder::new().name("p3-codegen".into()).spawn(move || {
        // On Linux this is the thread's own niceness. Packets and commits come first.
        let _ = rustix::process::nice(10);
        // What was replaced while it waited is skipped.
        waiting.iter().filter_map(|next| next.upgrade()).for_each(|next| next.compile());
    });
    if let Err(error) = started {
        tracing::warn!(%error, "cannot generate code; the table engine serves");
    }
    queue
});

pub(crate) fn compile_soon(what: &Arc<impl Compile + 'static>) {
    let _ = QUEUE.send(Arc::downgrade(what) as Weak<dyn Compile>);
}
