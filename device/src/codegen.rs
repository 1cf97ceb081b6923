//! Makes machine code in the background. A release goes live on the table engine at once, and its
//! changed layers move to native code when this gets to them.

use std::sync::mpsc::{Sender, channel};
use std::sync::{Arc, LazyLock, Weak};

use p3_engine::Parser;

static QUEUE: LazyLock<Sender<Weak<Parser>>> = LazyLock::new(|| {
    let (queue, parsers) = channel::<Weak<Parser>>();
    let started = std::thread::Builder::new().name("p3-codegen".into()).spawn(move || {
        // On Linux this is the thread's own niceness. Packets and commits come first.
        let _ = rustix::process::nice(10);
        // A release that was replaced while it waited is skipped.
        for parser in parsers.iter().filter_map(|parser| parser.upgrade()) {
            let coverage = parser.compile();
            tracing::debug!(heads = coverage.heads, native = coverage.native, "generated code");
        }
    });
    if let Err(error) = started {
        tracing::warn!(%error, "cannot generate code; the table engine serves");
    }
    queue
});

pub(crate) fn soon(parser: &Arc<Parser>) {
    let _ = QUEUE.send(Arc::downgrade(parser));
}
