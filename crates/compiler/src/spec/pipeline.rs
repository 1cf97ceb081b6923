//! Turns `lset` into layers. `{ l3, tag * 2, inner = l3 }` gives `l3`, `tag1`, `tag2` and `inner`,
//! with two bodies between them.

use p3_tables::limits;
use rustc_hash::{FxHashMap, FxHashSet};

use super::Layer;
use super::resolver::Resolver;
use crate::Code;
use crate::declared::Registers;
use crate::finding::{Finding, Namespace, nearest};
use crate::load::Located;
use crate::syntax::ast::{self, Ident, Item, Listing, Name};

type Body<'a> = (&'a Located, &'a ast::Layer);

impl<'a> Resolver<'a, '_> {
    pub fn layers(&mut self, lset: Option<&'a Located>) {
        let found =
            self.items(|item| if let Item::Layer(layer) = item { Some(&**layer) } else { None });
        let bodies = self.unique("layer", found, |layer| &layer.name);
        // Without the order nothing can be said about a layer's inputs.
        let Some((at, Item::Pipeline(listings))) = lset.map(|at| (at, at.item())) else { return };
        let Some(order) = self.order(at, listings) else {
            self.spec.guessed = true;
            return;
        };
        let by_name: FxHashMap<&Name, Body<'a>> =
            bodies.iter().map(|body| (&body.1.name.name, *body)).collect();
        let (mut used, mut empty) = (FxHashSet::default(), Vec::new());
        for (Ident { name, span }, listing) in order {
            let wanted = listing.body.as_ref().unwrap_or(&listing.name);
            let body = by_name
                .get(&wanted.name)
                .or_else(|| by_name.get(&self.stem(&wanted.name, listings)?))
                .copied();
            used.extend(body.map(|(_, body)| &body.name.name));
            // P3 as it was published lets a listed layer be empty.
            let may_be_empty =
                self.spec.has_pset && listing.body.is_none() && listing.copies.is_none();
            if body.is_none() && may_be_empty {
                empty.push(&wanted.name);
            } else if body.is_none() {
                let message = format!("unknown layer `{}`", wanted.name);
                let finding = Finding::new(Code::UnknownName, wanted.span, message);
                self.add(
                    at,
                    finding.unknown(&wanted.name, by_name.keys().copied(), Namespace::Nowhere),
                );
            }
            let registers = body.map(|body| self.registers(body)).unwrap_or_default();
            self.spec.layers.push(Layer {
                name,
                listed: (at, span),
                body,
                registers,
                has_named_head: false,
            });
        }
        let listed: Vec<&Name> = listings.iter().map(|listing| &listing.name.name).collect();
        for (at, body) in bodies.into_iter().filter(|(_, body)| !used.contains(&body.name.name)) {
            let is_misspelt =
                || nearest(&body.name.name, empty.iter().map(|name| name.as_str())).is_some();
            if at.file.is_root || is_misspelt() {
                self.not_listed(at, &body.name, "lset", &listed);
            }
        }
    }

    /// `tag` for `tag2`, as that is the name of a copy. Under a `pset`, `{ tag, tag2 }` has always
    /// made `tag2` an empty layer, and still does.
    fn stem(&self, name: &Name, listings: &[Listing]) -> Option<Name> {
        let stem = name.trim_end_matches(|c: char| c.is_ascii_digit());
        let is_listed = listings.iter().any(|listing| listing.name.name == stem);
        if self.spec.has_pset && is_listed { None } else { Some(stem.into()) }
    }

    /// Each layer's name, with the listing that gives it. `None` if that cannot be said.
    fn order(
        &mut self,
        at: &'a Located,
        listings: &'a [Listing],
    ) -> Option<Vec<(Ident, &'a Listing)>> {
        let mut order = Vec::new();
        for listing in listings {
            let Ident { name, span } = &listing.name;
            let copies = match &listing.copies {
                Some(copies) => {
                    Some(self.check(at, |checker| checker.count(copies, "a number of copies"))?)
                }
                None => None,
            };
            if order.len() + copies.unwrap_or(1) as usize > limits::LAYERS {
                let message = format!("there are more layers than the limit of {}", limits::LAYERS);
                self.error(at, Code::Limit, *span, message);
                return None;
            }
            let names = match copies {
                Some(copies) => (1..=copies).map(|nth| format!("{name}{nth}").into()).collect(),
                None => vec![name.clone()],
            };
            if names.is_empty() {
                self.error(
                    at,
                    Code::DoesNotFit,
                    *span,
                    "a repeated layer has at least 1 copy".into(),
                );
                return None;
            }
            order
                .extend(names.into_iter().map(|name| (at, (Ident { name, span: *span }, listing))));
        }
        let order = self.unique("layer", order, |(name, _)| name);
        Some(order.into_iter().map(|(_, layer)| layer).collect())
    }

    fn registers(&mut self, (at, body): Body<'a>) -> [Registers; 3] {
        let size = self.spec.register_file;
        self.check(at, |checker| {
            body.registers.each_ref().map(|declared| {
                let mut file = Registers::default();
                declared
                    .iter()
                    .for_each(|register| checker.register(&mut file, register, size, "creglen"));
                file
            })
        })
    }
}
