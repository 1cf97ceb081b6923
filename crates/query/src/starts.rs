//! Starts each packet of a capture with the header that its link type stands for.

use p3_capture::{LinkType, Packet};
use p3_tables::{Release, Setup};

/// The ways in which one release starts packets.
#[derive(Debug)]
pub struct Starts {
    setups: Vec<Setup>,
    /// The place in `setups` for each link type that the release knows. `None` if the user has
    /// named the first header, which then holds for every link type.
    links: Option<Vec<(LinkType, usize)>>,
}

impl Starts {
    /// The starts of `release`, with the inputs of `given`, and its first header if it names one.
    pub fn new(release: &Release, given: &Setup) -> Self {
        let mut setups = vec![given.clone()];
        if given.start.is_some() {
            return Self { setups, links: None };
        }
        let numbers = release.annex().links.iter().map(|link| link.0);
        let place = |number| {
            let mut setup = given.clone();
            let other = release.start_for(number).filter(|&own| Some(own) != release.start());
            setup.start = other.and_then(|header| release.header_name(header)).map(str::to_owned);
            let place = setups.iter().position(|known| *known == setup).unwrap_or(setups.len());
            setups.extend((place == setups.len()).then_some(setup));
            (LinkType(number), place)
        };
        let links = [LinkType::ETHERNET.0].into_iter().chain(numbers).map(place).collect();
        Self { setups, links: Some(links) }
    }

    /// Each distinct way to start.
    pub fn setups(&self) -> &[Setup] {
        &self.setups
    }

    /// The place in [`setups`](Self::setups) for `link_type`, if the release knows it.
    pub fn of(&self, link_type: LinkType) -> Option<usize> {
        let Some(links) = &self.links else { return Some(0) };
        links.iter().find(|link| link.0 == link_type).map(|link| link.1)
    }

    /// Cuts `packets` into runs of one link type.
    pub fn runs<'a, 'p>(packets: &'a [Packet<'p>]) -> impl Iterator<Item = &'a [Packet<'p>]> {
        packets.chunk_by(|one, next| one.link_type == next.link_type)
    }
}
