//! Warns of instances that cannot be the heads that they look like. It goes by names alone; the
//! proofs find the rest.

use rustc_hash::FxHashSet;

use super::resolver::Resolver;
use crate::Code;
use crate::finding::Finding;
use crate::syntax::ast::{Name, Start};

impl Resolver<'_, '_> {
    /// Warns of each head that nothing names in any copy of its layer. A library's layer is made
    /// for many pipelines, so its heads get no warning.
    pub fn unnamed_heads(&mut self) {
        let mut named: FxHashSet<&Name> = self.spec.links.values().copied().collect();
        let (mut unnamed, mut arriving) = (Vec::new(), FxHashSet::default());
        for place in 0..self.spec.layers.len() {
            let Some((at, body)) = self.spec.layers[place].body else { continue };
            let heads = self.spec.heads(place);
            for line in &heads {
                let protocol = &line.protocol.name;
                if named.contains(protocol) || Some(place) == self.spec.entry() {
                    self.spec.layers[place].has_named_head = true;
                    arriving.insert((&body.name.name, protocol));
                } else if at.file.is_root && self.spec.protocols.contains_key(protocol) {
                    unnamed.push((at, &body.name.name, &line.protocol));
                }
            }
            let protocols =
                heads.iter().filter_map(|line| self.spec.protocols.get(&line.protocol.name));
            for uses in protocols.map(|protocol| &protocol.body.uses).chain(&body.uses) {
                named.extend(self.spec.definitions.follow(uses).headers);
            }
        }
        unnamed.retain(|&(_, body, protocol)| !arriving.contains(&(body, &protocol.name)));
        for (at, _, protocol) in unnamed {
            let message = format!("no earlier layer names `{}` as `next_header`", protocol.name);
            let help = "if it lies behind another header of this layer, add `after` and that instance's name";
            self.add(at, Finding::new(Code::UnnamedHead, protocol.span, message).help(help));
        }
    }

    /// In the entry layer, `ethernet e; cooked c;` lays `c` behind `e`. That is what is meant for
    /// a tag, and then cell A sets the layer's length to take it in. This warns if it does not, if
    /// a link type starts with the protocol, or if the protocol decides things that only a head can.
    pub fn hidden_heads(&mut self) {
        let entry = self.spec.entry().and_then(|place| self.spec.layers[place].body);
        let Some((at, body)) = entry else { return };
        let takes_followers_in = self.spec.definitions.follow(&body.uses[0]).sets_length;
        let first = &body.instances[0];
        for line in body.instances[1..].iter().filter(|line| matches!(line.start, Start::Unsaid)) {
            let name = &line.protocol.name;
            let Some(protocol) = self.spec.protocols.get(name) else { continue };
            let own = self.spec.definitions.follow(&protocol.body.uses);
            let acts_as_head = own.judges
                || !own.headers.is_empty()
                || self.spec.links.values().any(|start| *start == name);
            if *name == first.protocol.name || takes_followers_in && !acts_as_head {
                continue;
            }
            let (instance, before) =
                (&line.names[0].name, &first.names[first.names.len() - 1].name);
            let message = format!("`{instance}` lies behind `{before}`, and is not a head");
            let help = format!(
                "write `head {name} {instance};` if a packet may start with it, or else add `after {before}`"
            );
            self.add(at, Finding::new(Code::HiddenHead, line.protocol.span, message).help(help));
        }
    }
}
