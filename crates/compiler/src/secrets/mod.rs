//! Refuses any flow from a secret into a register that is not secret, or into the packet's way.
//!
//! A secret field makes *bits of the packet* secret, under whatever name they are read: that of an
//! instance that lies over it, or of another layer's header ([`spread`]). [`flow`] follows those
//! bits, and those of secret registers, through one layer. This runs after the layers are compiled,
//! and only on those that have a secret in view, so no cache key needs to know of secrets.
//!
//! The check errs only towards refusing. With `src : 32 secret;`, `mov r, ip.src;` needs `r` to be
//! secret, and `if (ip.src == 0) next_header = tcp; endif` is always refused.

mod flow;
mod spread;

use std::rc::Rc;

use p3_tables::model::{Cell, Target};
use rustc_hash::FxHashMap;

use crate::compiled::BuiltLayer;
use crate::report::{Hints, Report};
use crate::spec::Spec;

/// The steps by which a secret came somewhere, for an error's help: the last, and a link to the
/// rest.
struct SecretPath {
    step: String,
    before: Option<Rc<SecretPath>>,
    steps: usize,
}

impl SecretPath {
    /// A longer way is shown by its start.
    const LONGEST: usize = 24;

    fn start(step: String) -> Rc<Self> {
        Rc::new(Self { step, before: None, steps: 1 })
    }

    /// This path with one more step. Past [`LONGEST`](Self::LONGEST) steps it ends in "…" and grows
    /// no more.
    fn then(self: &Rc<Self>, step: impl FnOnce() -> String) -> Rc<Self> {
        let step = match self.steps {
            ..Self::LONGEST => step(),
            Self::LONGEST => "…".to_owned(),
            _ => return self.clone(),
        };
        Rc::new(Self { step, before: Some(self.clone()), steps: self.steps + 1 })
    }

    fn text(&self) -> String {
        match &self.before {
            Some(before) => format!("{} → {}", before.text(), self.step),
            None => self.step.clone(),
        }
    }
}

/// Secret bits, and how each run came to be so.
type Secrets = Vec<(Target, Rc<SecretPath>)>;

/// The secret registers, as a manifest lists them.
pub(crate) fn names(spec: &Spec<'_>) -> Vec<(String, String)> {
    let names = spec.layers.iter().flat_map(|layer| {
        let secrets = layer.registers.iter().flat_map(|file| &file.secrets);
        secrets.map(|(name, _)| (layer.name.to_string(), name.to_string()))
    });
    let mut names: Vec<_> = names.collect();
    names.sort_unstable();
    names
}

/// Reports every leak, going through the layers in order so that a path can cross from one to the
/// next.
pub(crate) fn check(spec: &Spec<'_>, layers: &[BuiltLayer], report: &mut Report<'_>) {
    let in_packet = spread::secret_bits(spec, layers);
    // How the last layer's secret registers came by their secrets.
    let mut filled = FxHashMap::default();
    for (place, layer) in layers.iter().enumerate() {
        let mut previous = Secrets::new();
        for (cell, file) in spec.previous(place) {
            previous.extend(file.secrets.iter().map(|(name, bits)| {
                let path = filled.remove(&(cell, bits.offset));
                let path = path.unwrap_or_else(|| SecretPath::start(format!("secret `{name}`")));
                (Target { offset: cell.base(spec.register_file) + bits.offset, ..*bits }, path)
            }));
        }
        filled.clear();
        let own = &spec.layers[place].registers;
        let none = previous.is_empty() && own.iter().all(|file| file.secrets.is_empty());
        if none && in_packet[place].iter().all(Vec::is_empty) {
            continue;
        }
        let Some(typed) = layer.compiled.typed() else { continue };
        for (head, packet) in in_packet[place].iter().enumerate() {
            for cell in Cell::ALL {
                let view = flow::CellView {
                    layer,
                    typed: &typed,
                    head,
                    cell,
                    packet,
                    previous: &previous,
                };
                let outcome = view.follow(&own[cell.index()].secrets);
                outcome.leaks.iter().for_each(|leak| layer.add(leak, &Hints::default(), report));
                for (offset, path) in outcome.filled {
                    filled.entry((cell, offset)).or_insert(path);
                }
            }
        }
    }
}
