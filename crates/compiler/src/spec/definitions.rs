//! What statements use once their calls are followed, worked out without expanding any.
//!
//! Values pass through untouched, as the caller has named its arguments already. A protocol is
//! the one thing that has to be traced: after `define on(port, then) { … next_header = then; }`,
//! the call `on(53, dns);` names the header `dns`.

use std::collections::BTreeSet;

use rustc_hash::{FxHashMap, FxHashSet};

use crate::load::Located;
use crate::syntax::ast::{self, Name};
use crate::syntax::uses::Uses;

#[derive(Clone, Copy)]
pub(crate) struct Definition<'a> {
    pub at: &'a Located,
    pub body: &'a ast::Definition,
}

#[derive(Default)]
pub(crate) struct Definitions<'a>(FxHashMap<&'a Name, Definition<'a>>);

/// The [`Uses`] of some statements and of all that they call.
#[derive(Default)]
pub(crate) struct Reached<'u> {
    pub values: BTreeSet<&'u Name>,
    pub previous: BTreeSet<&'u Name>,
    pub headers: BTreeSet<&'u Name>,
    pub definitions: BTreeSet<&'u Name>,
    pub sets_length: bool,
    pub judges: bool,
}

impl<'u> Reached<'u> {
    /// Takes in the names of `more`, less the values that are the statements' own. Those after
    /// `previous.` are never their own, and join the values.
    pub fn add(&mut self, more: Self, is_own: impl Fn(&Name) -> bool) {
        self.values.extend(more.values.into_iter().filter(|name| !is_own(name)));
        self.values.extend(more.previous);
        self.headers.extend(more.headers);
        self.definitions.extend(more.definitions);
    }
}

impl<'a> Definitions<'a> {
    pub fn insert(&mut self, at: &'a Located, body: &'a ast::Definition) {
        self.0.insert(&body.name.name, Definition { at, body });
    }

    pub fn get(&self, name: &Name) -> Option<Definition<'a>> {
        self.0.get(name).copied()
    }

    pub fn names(&self) -> impl Iterator<Item = &'a Name> {
        self.0.keys().copied()
    }

    pub fn follow<'u>(&self, uses: &'u Uses) -> Reached<'u>
    where
        'a: 'u,
    {
        let mut reached = Reached::default();
        // Each name that is passed to a definition, with the place of its parameter there.
        let mut passed = Vec::new();
        let mut open: Vec<(&Uses, Option<&ast::Definition>)> = vec![(uses, None)];
        while let Some((uses, within)) = open.pop() {
            let is_free = |name: &&Name| within.is_none_or(|body| body.parameter(name).is_none());
            reached.values.extend(uses.values.iter().filter(is_free));
            reached.previous.extend(&uses.previous);
            reached.headers.extend(uses.headers.iter().filter(is_free));
            reached.sets_length |= uses.sets_length;
            reached.judges |= uses.judges;
            for (callee, arguments) in &uses.calls {
                let Some(Definition { body, .. }) = self.get(callee) else { continue };
                if reached.definitions.insert(callee) {
                    open.push((&body.uses, Some(body)));
                }
                for (place, argument) in arguments.iter().enumerate() {
                    passed.extend(
                        argument.as_ref().filter(is_free).map(|name| (name, callee, place)),
                    );
                }
            }
        }
        reached.headers.extend(self.headers_among(passed));
        reached
    }

    /// Those of the `passed` names that end up as a `next_header`.
    fn headers_among<'u>(&self, mut passed: Vec<(&'u Name, &'u Name, usize)>) -> Vec<&'u Name>
    where
        'a: 'u,
    {
        let (mut headers, mut seen) = (Vec::new(), FxHashSet::default());
        while let Some(step @ (name, callee, place)) = passed.pop() {
            let Some(Definition { body, .. }) = self.get(callee) else { continue };
            let (Some(parameter), true) = (body.parameters.get(place), seen.insert(step)) else {
                continue;
            };
            if body.uses.headers.contains(&parameter.name) {
                headers.push(name);
            }
            for (callee, arguments) in &body.uses.calls {
                let places = (0..arguments.len())
                    .filter(|&place| arguments[place].as_ref() == Some(&parameter.name));
                passed.extend(places.map(|place| (name, callee, place)));
            }
        }
        headers
    }
}
