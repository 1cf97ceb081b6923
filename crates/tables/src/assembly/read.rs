//! Reads assembly: its opening lines, and what each layer declares.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use super::scan::{Read, Scanner};
use super::tables::Tables;
use super::{AssemblyError, EXTENDED, PLAIN, VIEWED, view};
use crate::model::{Cell, Head, LayerTables, Pin, Register, Target};
use crate::{Annex, Bits, Bytes, Format, HeadRegister, Layer, Manifest, Release, limits, validate};

impl Release {
    /// Reads and checks assembly.
    pub fn from_assembly(text: &str) -> Result<Self, AssemblyError> {
        let scanner = &mut Scanner::new(text);
        let start = scanner.spot();
        let mut manifest = opening(scanner)?;
        let links = links(scanner, &manifest.protocols)?;
        let mut annex = Annex { links, formats: Vec::new(), view: view::read_items(scanner)? };
        let (mut layers, mut names) = (Vec::new(), HashSet::new());
        while !scanner.at_end() || layers.is_empty() {
            let spot = scanner.spot();
            if !scanner.at_name_before(":") {
                return Err(scanner.expected("a layer's name and `:`"));
            }
            let name = scanner.name()?;
            scanner.expect(":")?;
            if !names.insert(name) {
                return Err(scanner.error(spot, format!("there are two layers named `{name}`")));
            }
            validate::at_most(names.len(), limits::LAYERS, "layers")
                .map_err(|error| scanner.invalid(spot, error))?;
            let declared = declarations(scanner, name, &mut manifest, &mut annex)?;
            let layer: Layer = Tables::new(declared, &manifest.protocols).read(scanner, spot)?;
            manifest.layers.push((name.to_owned(), layer.digest()));
            layers.push(Arc::new(layer));
        }
        manifest.secrets.sort();
        manifest.secrets.dedup();
        annex.formats.sort();
        Self::link_with(manifest, annex, layers).map_err(|error| scanner.invalid(start, error))
    }
}

fn register(scanner: &mut Scanner<'_>) -> Read<Register> {
    let (name, offset, width) = scanner.run()?;
    Ok(Register { name: name.to_owned(), bits: Target { offset, width } })
}

/// The manifest, with no layers yet.
fn opening(scanner: &mut Scanner<'_>) -> Read<Manifest> {
    let spot = scanner.spot();
    if scanner.eat("Assembly") {
        let format: u64 = scanner.number()?;
        if ![PLAIN, EXTENDED, VIEWED].contains(&format) {
            let problem = format!(
                "the assembly is in format {format}, and this version reads formats {PLAIN}, {EXTENDED} and {VIEWED}; upgrade it"
            );
            return Err(scanner.error(spot, problem));
        }
    }
    scanner.expect("Creglen")?;
    let (spot, register_file) = (scanner.spot(), Bytes(scanner.number()?));
    validate::register_file(register_file).map_err(|error| scanner.invalid(spot, error))?;

    let spot = scanner.spot();
    scanner.expect("Pset")?;
    let mut protocols = vec![scanner.name()?.to_owned()];
    while scanner.eat(",") && protocols.len() <= limits::PROTOCOLS {
        protocols.push(scanner.name()?.to_owned());
    }
    let checked = validate::at_most(protocols.len(), limits::PROTOCOLS, "protocols");
    checked
        .and_then(|()| validate::names(&protocols))
        .map_err(|error| scanner.invalid(spot, error))?;

    let (spot, mut inputs) = (scanner.spot(), Vec::new());
    while !scanner.at_name_before(":") && scanner.eat("Inputs") {
        inputs.push(register(scanner)?);
    }
    validate::names(inputs.iter().map(|input| &input.name))
        .and_then(|()| validate::registers(&inputs, Bytes(3 * register_file.0).bits()))
        .map_err(|error| scanner.invalid(spot, error))?;
    Ok(Manifest { register_file, protocols, inputs, layers: Vec::new(), secrets: Vec::new() })
}

/// The `Link` lines, in order of link type.
fn links(scanner: &mut Scanner<'_>, protocols: &[String]) -> Read<Vec<(u16, String)>> {
    let mut links = BTreeMap::new();
    while scanner.at_name_before("(") && scanner.eat("Link") {
        scanner.expect("(")?;
        let (spot, link_type) = (scanner.spot(), scanner.number()?);
        let protocol = scanner.then(Scanner::name)?.to_owned();
        if !protocols.contains(&protocol) {
            return Err(scanner.error(spot, format!("`{protocol}` is not in `Pset`")));
        }
        if links.insert(link_type, protocol).is_some() {
            return Err(scanner.error(spot, format!("link type {link_type} stands twice")));
        }
        scanner.expect(")")?;
    }
    Ok(links.into_iter().collect())
}

/// The rest of a `Show` line of the layer that comes next in `manifest`.
fn shown(
    scanner: &mut Scanner<'_>,
    manifest: &Manifest,
    tables: &LayerTables,
) -> Read<(HeadRegister, Format)> {
    scanner.expect("(")?;
    let (spot, name) = (scanner.spot(), scanner.name()?);
    let protocol = scanner.then(|scanner| header(scanner, &manifest.protocols))?;
    let register = tables.registers().position(|(_, register)| register.name == name);
    let head = tables.indexed_heads().find(|(_, head)| Some(&head.protocol) == protocol);
    let Some((register, (head, _))) = register.zip(head) else {
        return Err(scanner.error(spot, "no line above declares this register and this header"));
    };
    scanner.expect(",")?;
    let format = format(scanner)?;
    scanner.expect(")")?;
    Ok((HeadRegister::new(manifest.layers.len(), head, register), format))
}

pub(super) fn format(scanner: &mut Scanner<'_>) -> Read<Format> {
    let format = Format::ALL.iter().copied().find(|format| scanner.eat(format.name()));
    format.ok_or_else(|| scanner.expected("a format, such as `hex` or `ipv4`"))
}

/// A header's id, as the protocol's name. 0 is none.
pub(super) fn header<'p>(
    scanner: &mut Scanner<'_>,
    protocols: &'p [String],
) -> Read<Option<&'p String>> {
    let (spot, id) = (scanner.spot(), scanner.number::<u16>()?);
    let unknown = || format!("there is no header {id:#x}: `Pset` ends at {:#x}", protocols.len());
    let name = |place: u16| {
        protocols.get(usize::from(place)).ok_or_else(|| scanner.error(spot, unknown()))
    };
    id.checked_sub(1).map(name).transpose()
}

fn whole_bytes(scanner: &mut Scanner<'_>) -> Read<Bytes> {
    let (spot, bits) = (scanner.spot(), Bits(scanner.number()?));
    let bytes = Some(bits.bytes_up()).filter(|bytes| bytes.bits() == bits);
    bytes.ok_or_else(|| scanner.error(spot, format!("{bits} bits are not whole bytes")))
}

/// The rest of a `Pins` line, and the `At` line that follows it.
fn instance(scanner: &mut Scanner<'_>, protocols: &[String], heads: &mut Vec<Head>) -> Read<()> {
    scanner.expect("(")?;
    let (name, size) = (scanner.name()?, scanner.then(whole_bytes)?);
    [")", "At", "(", name, ","].into_iter().try_for_each(|token| scanner.expect(token))?;
    let spot = scanner.spot();
    let protocol = header(scanner, protocols)?;
    let protocol =
        protocol.ok_or_else(|| scanner.error(spot, "header 0 is none, and has no instances"))?;
    let pin = Pin { name: name.to_owned(), offset: scanner.then(whole_bytes)?, size };
    match heads.iter_mut().rfind(|head| head.protocol == *protocol) {
        Some(head) => head.followers.push(pin),
        None => {
            heads.push(Head { protocol: protocol.clone(), instance: pin, followers: Vec::new() })
        }
    }
    scanner.expect(")")
}

/// A layer's instances and registers. Its secrets go to the manifest, and its formats to the annex.
fn declarations(
    scanner: &mut Scanner<'_>,
    layer: &str,
    manifest: &mut Manifest,
    annex: &mut Annex,
) -> Read<LayerTables> {
    let mut tables =
        LayerTables { register_file: manifest.register_file, ..LayerTables::default() };
    let mut secrets = Vec::new();
    while scanner.at_name_before("(") {
        if scanner.eat("Pins") {
            instance(scanner, &manifest.protocols, &mut tables.heads)?;
        } else if scanner.eat("Show") {
            annex.formats.push(shown(scanner, manifest, &tables)?);
        } else if let Some(view) = &mut annex.view
            && scanner.eat("Write")
        {
            view::read_write(scanner, view, manifest, &tables)?;
        } else if scanner.eat("Secret") {
            scanner.expect("(")?;
            secrets.push((scanner.spot(), scanner.name()?));
            scanner.expect(")")?;
        } else {
            let cell =
                Cell::ALL.into_iter().find(|cell| scanner.eat(&format!("{}Regs", cell.name())));
            let cell = cell.ok_or_else(|| {
                scanner.expected("`Pins`, `ARegs`, `B0Regs`, `B1Regs`, `Secret` or `Show`")
            })?;
            tables.cells[cell.index()].registers.push(register(scanner)?);
        }
    }
    let registers = tables.cells.iter().flat_map(|cell| &cell.registers);
    let registers: HashSet<&str> = registers.map(|register| register.name.as_str()).collect();
    for (spot, name) in secrets {
        if !registers.contains(name) {
            return Err(scanner.error(spot, format!("layer {layer} has no register `{name}`")));
        }
        manifest.secrets.push((layer.to_owned(), name.to_owned()));
    }
    Ok(tables)
}
