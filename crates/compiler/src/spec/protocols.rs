//! Works out which protocols a spec has, their ids and their layouts, and what each link type
//! starts with.

use p3_tables::{Digest, limits};
use rustc_hash::{FxHashMap, FxHashSet};

use super::Protocol;
use super::resolver::Resolver;
use crate::Code;
use crate::codec::encode;
use crate::finding::{Finding, Namespace};
use crate::load::Located;
use crate::syntax::ast::{self, Expr, Ident, Item, Name, Span};
use crate::syntax::uses::Uses;

/// The link type of Ethernet, in captures.
const ETHERNET: u16 = 1;

type Body<'a> = (&'a Located, &'a ast::Protocol);

impl<'a> Resolver<'a, '_> {
    pub fn protocols(&mut self, pset: Option<&'a Located>) {
        let found =
            self.items(|item| if let Item::Protocol(body) = item { Some(body) } else { None });
        let mut bodies: FxHashMap<&Name, Body<'a>> = FxHashMap::default();
        for body in found.iter().filter(|(at, _)| at.file.is_root).chain(&found) {
            bodies.entry(&body.1.name.name).or_insert(*body);
        }
        let mut order = self.listed(pset);
        let mut known: FxHashSet<&Name> = order.iter().copied().collect();
        for (name, by_library) in self.named_protocols(&bodies) {
            // A `pset` has to list what the spec itself names, but not what a library does.
            let is_added = self.spec.guessed
                || bodies.contains_key(name) && (by_library || !self.spec.has_pset);
            if is_added && known.insert(name) {
                order.push(name);
            }
        }
        if order.len() > limits::PROTOCOLS
            && let Some(layer) = self.spec.layers.last()
        {
            self.too_many_protocols(layer.listed.0, layer.listed.1);
        }
        if !self.spec.has_pset || self.spec.guessed {
            known.extend(bodies.keys());
        }
        let (found, unlisted): (Vec<_>, Vec<_>) =
            found.into_iter().partition(|(_, body)| known.contains(&body.name.name));
        for (at, body) in unlisted.into_iter().filter(|(at, _)| at.file.is_root) {
            self.not_listed(at, &body.name, "pset", &order);
        }
        (self.spec.pset, self.spec.known) = (order, known);
        let found = self.unique("protocol", found, |protocol| &protocol.name);
        self.layouts(found);
    }

    fn too_many_protocols(&mut self, at: &Located, span: Span) {
        let message = format!("there are more protocols than the limit of {}", limits::PROTOCOLS);
        self.error(at, Code::Limit, span, message);
        self.spec.guessed = true;
    }

    /// The names that `pset` lists.
    fn listed(&mut self, pset: Option<&'a Located>) -> Vec<&'a Name> {
        let Some((at, Item::Protocols(names))) = pset.map(|at| (at, at.item())) else {
            return Vec::new();
        };
        if let Some(extra) = names.get(limits::PROTOCOLS) {
            self.too_many_protocols(at, extra.span);
            return Vec::new();
        }
        let names =
            self.unique("protocol", names.iter().map(|name| (at, name)).collect(), |name| name);
        names.into_iter().map(|(_, ident)| &ident.name).collect()
    }

    /// The protocols that the layers have an instance of or name as the next header, layer by
    /// layer. With each comes whether it is a library's layer or protocol that names it.
    fn named_protocols(&self, bodies: &FxHashMap<&Name, Body<'a>>) -> Vec<(&'a Name, bool)> {
        let (mut named, mut followed) = (Vec::new(), FxHashSet::default());
        for (place, layer) in self.spec.layers.iter().enumerate() {
            let Some((at, body)) = layer.body else { continue };
            named.extend(body.instances.iter().map(|line| (&line.protocol.name, !at.file.is_root)));
            let heads = self
                .spec
                .heads(place)
                .into_iter()
                .filter_map(|line| bodies.get(&line.protocol.name));
            let heads = heads.map(|&(at, head)| (at, &head.uses));
            for (at, uses) in heads.chain(body.uses.iter().map(|uses| (at, uses))) {
                if followed.insert(std::ptr::from_ref(uses)) {
                    let is_own = |name: &Name| at.file.is_root && uses.headers.contains(name);
                    named.extend(
                        self.spec
                            .definitions
                            .follow(uses)
                            .headers
                            .into_iter()
                            .map(|name| (name, !is_own(name))),
                    );
                }
            }
        }
        named
    }

    fn layouts(&mut self, bodies: Vec<Body<'a>>) {
        let layers = self.spec.layers.iter().filter_map(|layer| layer.body);
        let lines = layers.flat_map(|(_, body)| &body.instances);
        let with_instance: FxHashSet<&Name> = lines.map(|line| &line.protocol.name).collect();
        let definitions = std::mem::take(&mut self.spec.definitions);
        for (at, body) in bodies {
            let name = &body.name.name;
            let may_set_length = definitions.follow(&body.uses).sets_length;
            let sets_length = |statement: &ast::Statement| {
                may_set_length
                    && definitions
                        .follow(&Uses::of_statements(std::slice::from_ref(statement)))
                        .sets_length
            };
            let layout = self.check(at, |checker| {
                let mut layout = checker.layout(body, at.declaration().broken);
                if with_instance.contains(name) || !may_set_length {
                    layout.length = checker.constant_length(body, &mut layout, sets_length);
                }
                layout
            });
            let layout_digest = Digest::of(&encode(&layout));
            self.spec.protocols.insert(name, Protocol { at, body, layout, layout_digest });
        }
        self.spec.definitions = definitions;
    }

    /// Reads the `link` declarations. A library's are left out if no layer takes their header,
    /// and give way to the spec's own.
    pub fn links(&mut self) {
        let found = self.items(|item| {
            if let Item::Link(types, header) = item { Some((types, header)) } else { None }
        });
        let heads = (0..self.spec.layers.len()).flat_map(|place| self.spec.heads(place));
        let heads: Vec<&Name> = heads.map(|line| &line.protocol.name).collect();
        let mut links = Vec::new();
        for (at, (types, header)) in found {
            let is_taken = heads.contains(&&header.name);
            if !is_taken && at.file.is_root && !self.spec.guessed {
                let message = format!("no layer has a head of `{}`", header.name);
                let finding = Finding::new(Code::UnknownProtocol, header.span, message);
                self.add(
                    at,
                    finding.unknown(&header.name, heads.iter().copied(), Namespace::Nowhere),
                );
            }
            for expr in types {
                let Some(link_type) = self.link_type(at, expr) else { continue };
                if link_type == ETHERNET && is_taken && heads.first() != Some(&&header.name) {
                    let message = format!(
                        "Ethernet starts with the entry layer's first head, which is not `{}`",
                        header.name
                    );
                    self.error(at, Code::Placement, expr.span, message);
                }
                let number = Ident { name: link_type.to_string().into(), span: expr.span };
                links.extend(is_taken.then_some((at, (number, link_type, &header.name))));
            }
        }
        let links = self.unique("link type", links, |(number, ..)| number);
        self.spec.links =
            links.into_iter().map(|(_, (_, number, header))| (number, header)).collect();
    }

    fn link_type(&mut self, at: &Located, expr: &Expr) -> Option<u16> {
        let link_type =
            u16::try_from(self.check(at, |checker| checker.count(expr, "a link type"))?);
        if link_type.is_err() {
            self.error(at, Code::DoesNotFit, expr.span, "a link type has 16 bits".into());
        }
        link_type.ok()
    }
}
