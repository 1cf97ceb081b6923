//! A [`Layout`] as a C header, for a user's own eBPF program.

use std::collections::HashSet;
use std::fmt::{self, Write};

use p3_tables::Status;

use crate::Layout;
use crate::layout::{LayerLayout, Member, number_of};

/// C's own words, and the lower-case macros that its compilers and the kernel's headers define.
const RESERVED: &str = "alignas alignof asm auto barrier bool break case char const constexpr continue \
    default do double else enum extern false float for goto if inline int linux long nullptr offsetof \
    register restrict return short signed sizeof static static_assert struct switch thread_local true \
    typedef typeof union unix unsigned void volatile while NULL SEC";

/// The names in one C scope.
struct Scope(HashSet<String>);

impl Scope {
    fn with(taken: &[&str]) -> Self {
        Self(RESERVED.split_whitespace().chain(taken.iter().copied()).map(str::to_owned).collect())
    }

    /// `name` as an identifier that is not yet in use. `_` stands for each `-`, and is added to a
    /// name that is taken.
    fn add(&mut self, name: &str) -> String {
        let mut name = name.replace(|c: char| !c.is_ascii_alphanumeric(), "_");
        // C keeps names that start with `_` for itself.
        if !name.starts_with(|c: char| c.is_ascii_alphabetic()) {
            name.insert(0, 'p');
        }
        while !self.0.insert(name.clone()) {
            name.push('_');
        }
        name
    }
}

impl Layout {
    /// The header's text.
    pub fn c_header(&self) -> String {
        let mut text = String::new();
        let _ = self.write_header(&mut text);
        text
    }

    fn write_header(&self, out: &mut String) -> fmt::Result {
        let map = self.name();
        writeln!(
            out,
            "/* A packet's result, for a program that `p3dev --backend xdp --then` runs."
        )?;
        writeln!(out, " * It suits every release with the same layers, heads and registers. */")?;
        writeln!(out, "#pragma once\n\n#include <linux/bpf.h>\n#include <bpf/bpf_helpers.h>")?;
        self.write_constants(out)?;
        self.write_structure(out)?;
        write!(
            out,
            "
/* p3dev finds this map by its name, which stands for the layout. Pin it beside the program. */
struct {{
    __uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
    __uint(max_entries, 2);
    __type(key, __u32);
    __type(value, struct p3_result);
}} {map} SEC(\".maps\");

/* The result of the packet at hand. The verifier insists on a check for NULL. */
static __always_inline struct p3_result *p3_result(void)
{{
    __u32 key = 0;
    return bpf_map_lookup_elem(&{map}, &key);
}}
"
        )
    }

    fn write_constants(&self, out: &mut String) -> fmt::Result {
        let mut scope = Scope::with(&[]);
        let mut list = |about: &str, values: Vec<(String, i32)>| {
            if values.is_empty() {
                return Ok(());
            }
            writeln!(out, "\n/* {about} */\nenum {{")?;
            for (name, value) in values {
                writeln!(
                    out,
                    "    {} = {value},",
                    scope.add(&format!("P3_{name}").to_uppercase())
                )?;
            }
            writeln!(out, "}};")
        };
        let named = |prefix: &str, names: &[String]| {
            names.iter().map(|name| (format!("{prefix}_{name}"), number_of(name))).collect()
        };
        let status = |status: &Status| (status.name().to_owned(), status.number().into());
        list("For `status`.", Status::ALL.iter().map(status).collect())?;
        list("For `reason`.", named("reason", self.release.reasons()))?;
        list("For `next_header`.", named("header", &self.release.manifest().protocols))?;
        let heads = self.layers.iter().flat_map(|LayerLayout { name, heads, .. }| {
            heads.iter().map(move |head| format!("{name}_{head}")).zip(1..)
        });
        list("For the members of `head`.", heads.collect())
    }

    fn write_structure(&self, out: &mut String) -> fmt::Result {
        let mut scope =
            Scope::with(&["status", "reason", "next_header", "offset", "reserved", "head"]);
        let names: Vec<_> = self.layers.iter().map(|layer| scope.add(&layer.name)).collect();
        writeln!(out, "\nstruct p3_result {{")?;
        writeln!(out, "    __u32 status;\n    __u32 reason;      /* 0 unless it is rejected */")?;
        writeln!(out, "    __u32 next_header; /* 0 if none was named */")?;
        writeln!(out, "    __u32 offset;      /* the first byte that no recorded layer holds */")?;
        writeln!(out, "    __u64 reserved;")?;
        writeln!(
            out,
            "    /* The header that each layer took. If it is 0, the layer's members mean nothing. */"
        )?;
        writeln!(out, "    struct {{")?;
        names.iter().try_for_each(|name| writeln!(out, "        __u8 {name};"))?;
        writeln!(out, "    }} head;")?;
        writeln!(
            out,
            "    /* Numbers are in the host's order, and an array has the low 64 bits first. */"
        )?;
        for (layer, name) in self.layers.iter().zip(&names) {
            writeln!(out, "    struct {{\n        __u32 offset, length;")?;
            let mut scope = Scope::with(&["offset", "length"]);
            for Member { name, bytes, count, .. } in &layer.registers {
                let array = if *count > 1 { format!("[{count}]") } else { String::new() };
                writeln!(out, "        __u{} {}{array};", 8 * bytes, scope.add(name))?;
            }
            writeln!(out, "    }} __attribute__((aligned(8))) {name};")?;
        }
        writeln!(
            out,
            "}};\n_Static_assert(sizeof(struct p3_result) == {}, \"the layout\");",
            self.size
        )
    }
}
