//! What the per-layer passes leave behind, for the passes that look across layers.

use std::sync::Arc;

use p3_tables::{Digest, Layer};
use serde::{Deserialize, Serialize};

use crate::codec::decode;
use crate::finding::{Finding, Origin, Site, Trails};
use crate::front::Sites;
use crate::input::{LayerInput, Reads};
use crate::load::Located;
use crate::prove::examine::Examined;
use crate::report::{Hints, Report};
use crate::show::Models;
use crate::spec::Spec;
use crate::{Place, typed};

/// One layer's result. It holds no line numbers, so it can be cached and shared between specs.
#[derive(Debug)]
pub(crate) struct Compiled {
    /// The hash of all that compiling it read.
    pub key: Digest,
    pub summary: Summary,
    /// Proved equal to the typed tree. `None` if it has an error, or uses something that has.
    pub tables: Option<Arc<Layer>>,
    /// The typed tree, encoded, as few builds are asked for it.
    pub typed: Vec<u8>,
    /// The [`Trails`], likewise.
    pub trails: Vec<u8>,
}

/// The part of a result that every build looks at.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Summary {
    pub reads: Reads,
    pub findings: Vec<Finding>,
    pub examined: Examined,
    pub models: Models,
}

impl Compiled {
    /// The typed tree; `None` if the layer has a type error.
    pub fn typed(&self) -> Option<typed::Layer> {
        decode(&self.typed)
    }

    /// The branches that lead to each row; empty if there are no tables.
    pub fn trails(&self) -> Trails {
        decode(&self.trails).unwrap_or_default()
    }
}

/// A layer's result, with the declarations that its spans count from.
#[derive(Debug)]
pub(crate) struct BuiltLayer {
    pub compiled: Arc<Compiled>,
    /// Its own declaration.
    pub at: Option<Located>,
    /// For each line of instances, the declaration of its protocol.
    pub protocols: Vec<Option<Located>>,
    /// The definitions that it calls, in order of name.
    pub definitions: Vec<Located>,
    /// In the place of all those, if another front end made it.
    sites: Sites,
}

impl BuiltLayer {
    /// Puts what was `compiled` from `input` at its `place` in `spec`.
    pub fn new(
        spec: &Spec<'_>,
        place: usize,
        input: &LayerInput<'_>,
        compiled: Arc<Compiled>,
    ) -> Self {
        let protocols =
            input.body.instances.iter().map(|line| spec.protocols.get(&line.protocol.name));
        let definitions =
            input.definitions.iter().filter_map(|own| spec.definitions.get(&own.name.name));
        Self {
            compiled,
            sites: Sites::default(),
            at: spec.layers[place].body.map(|(at, _)| at.clone()),
            protocols: protocols.map(|protocol| protocol.map(|found| found.at.clone())).collect(),
            definitions: definitions.map(|definition| definition.at.clone()).collect(),
        }
    }

    /// A layer of another front end's, whose statements stand at `sites`.
    pub fn of_sites(sites: Sites, compiled: Arc<Compiled>) -> Self {
        Self { compiled, at: None, protocols: Vec::new(), definitions: Vec::new(), sites }
    }

    /// Where `site` stands today.
    pub fn place(&self, site: Site) -> Option<Place> {
        self.origin(site).map(|at| at.place(site.span)).or_else(|| self.sites.place(site))
    }

    /// The protocols of its heads, if it has tables.
    pub fn heads(&self) -> impl Iterator<Item = &str> {
        let heads = self.compiled.tables.iter().flat_map(|layer| &layer.tables().heads);
        heads.map(|head| head.protocol.as_str())
    }

    /// Reports `finding` at the line where its tokens stand today.
    pub fn add(&self, finding: &Finding, hints: &Hints<'_>, report: &mut Report<'_>) {
        if let Some(at) = self.origin(finding.site) {
            report.add(at, finding, hints);
        }
    }

    /// The declaration that `site` counts its tokens from.
    pub fn origin(&self, site: Site) -> Option<&Located> {
        match site.origin {
            Origin::Own => self.at.as_ref(),
            Origin::Protocol(line) => self.protocols.get(line as usize)?.as_ref(),
            Origin::Definition(place) => self.definitions.get(place as usize),
        }
    }

    /// Reports what compiling the layer found. It stands at `place` in `spec`.
    pub fn report(&self, spec: &Spec<'_>, place: usize, report: &mut Report<'_>) {
        let findings = &self.compiled.summary.findings;
        let mut hints = Hints::default();
        if findings.iter().any(|finding| finding.unknown.is_some()) {
            let registers = spec.previous(place).into_iter().flat_map(|(_, file)| &file.declared);
            hints.values = registers.map(|(name, _)| name).chain(spec.constants.keys()).collect();
            hints.protocols = spec.known.iter().copied().collect();
            hints.definitions = spec.definitions.names().collect();
        }
        findings.iter().for_each(|finding| self.add(finding, &hints, report));
    }
}
