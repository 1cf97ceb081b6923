#![allow(unsafe_code, reason = "counting allocations takes a global allocator")]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use p3_engine::{Batch, Parser};

thread_local!(static ALLOCATIONS: Cell<usize> = const { Cell::new(0) });

struct Counting;

// SAFETY: every call goes on to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller's promises are the ones that `System` needs.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: `pointer` came from `System`, by way of `alloc`.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[test]
fn parsing_and_reading_by_handle_allocate_nothing() {
    let parser =
        Parser::new(crate::build_file(p3_testkit::example("full.p3")).release().unwrap().clone());
    let (packets, mut batch) = (p3_testkit::frames::sample(), Batch::new());
    let (port, source) =
        (parser.register("l4", "dport").unwrap(), parser.register("l3", "src").unwrap());
    parser.parse(&packets, &mut batch);
    for _tables_then_native in 0..2 {
        let before = ALLOCATIONS.get();
        let first = parser.parse(&packets, &mut batch).next().unwrap();
        assert_eq!((first.get(port), first.get_u128(source)), (Some(443), Some(0xc000_0201)));
        assert_eq!(ALLOCATIONS.get(), before);
        parser.compile();
    }
}
