//! Other people's captures and networks, which are read where they lie and never copied into the tree.

use std::collections::BTreeMap;
use std::path::Path;
use std::{env, fs};

use switchback_decode::{Decoder, Protocol};

/// The reference data. The default holds nothing.
#[derive(Debug, Default)]
pub struct Reference {
    pub(crate) captures: Vec<Vec<u8>>,
    pub(crate) networks: Vec<Vec<u8>>,
    /// One message of each type and length.
    messages: BTreeMap<(Protocol, String, usize), Vec<u8>>,
}

impl Reference {
    /// Reads the folder that `SWITCHBACK_REFERENCE_DATA` names, or says that it is unset.
    pub fn from_environment() -> Self {
        let Some(folder) = env::var_os("SWITCHBACK_REFERENCE_DATA") else {
            eprintln!("skipped other people's captures: SWITCHBACK_REFERENCE_DATA is not set");
            return Self::default();
        };
        let folder = Path::new(&folder);
        let captures = files(&folder.join("captures"), "pcap");
        let records = captures.iter().flat_map(|file| Decoder::new(&file[..]).unwrap().flatten());
        let messages = records
            .map(|it| ((it.protocol, it.message.kind, it.message.bytes.len()), it.message.bytes))
            .collect();
        Self { captures, networks: files(&folder.join("topologies"), "json"), messages }
    }

    pub(crate) fn messages(&self, protocol: Protocol) -> impl Iterator<Item = Vec<u8>> {
        self.messages.iter().filter(move |(key, _)| key.0 == protocol).map(|(_, it)| it.clone())
    }
}

/// The files whose extensions begin so, in the order of their names.
fn files(folder: &Path, extension: &str) -> Vec<Vec<u8>> {
    let entries = folder.read_dir().unwrap_or_else(|error| panic!("{}: {error}", folder.display()));
    let mut paths: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
    paths.retain(|path| {
        path.extension().is_some_and(|it| it.to_string_lossy().starts_with(extension))
    });
    paths.sort();
    paths.iter().map(|path| fs::read(path).unwrap()).collect()
}
