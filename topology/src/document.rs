//! TOML files as people save them, with errors that name the file, the line and the key.

use std::fmt;
use std::io::Read;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use toml::de::{DeTable, DeValue};

const LARGEST_FILE: u64 = 256 << 20;

/// The text of a TOML file.
#[derive(Clone, Debug)]
pub struct Document {
    path: PathBuf,
    text: String,
}

/// What is wrong with a file.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub struct FileError {
    /// The file.
    pub path: PathBuf,
    /// The line, counted from 1.
    pub line: Option<usize>,
    /// The key, as in `tunnel[0].to`.
    pub key: Option<String>,
    /// What was expected and what was found.
    pub message: String,
}

/// A value that parses but makes no sense; [`Document::locate`] finds its line.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{key}: {message}")]
pub struct Invalid {
    key: String,
    message: String,
}

impl Invalid {
    /// A complaint about `key`, which is written as in `tunnel[0].to`.
    pub fn new(key: impl Into<String>, message: impl Into<String>) -> Self {
        Self { key: key.into(), message: message.into() }
    }

    /// The same complaint, where its key lies in `table`.
    pub fn under(self, table: impl fmt::Display) -> Self {
        Self { key: format!("{table}.{}", self.key), ..self }
    }
}

impl Document {
    /// Text that is already in memory; `path` names it in errors.
    pub fn new(path: impl Into<PathBuf>, text: impl Into<String>) -> Self {
        Self { path: path.into(), text: text.into() }
    }

    /// The file that it came from.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The text.
    pub fn text(&self) -> &str {
        &self.text
    }

    /// Reads UTF-8, or what a byte-order mark or an XML declaration names.
    pub fn read(path: &Path) -> Result<Self, FileError> {
        let fail = |message| FileError { path: path.to_owned(), line: None, key: None, message };
        let mut bytes = Vec::new();
        std::fs::File::open(path)
            .and_then(|file| file.take(LARGEST_FILE + 1).read_to_end(&mut bytes))
            .map_err(|error| fail(format!("cannot be read: {error}")))?;
        if bytes.len() as u64 > LARGEST_FILE {
            return Err(fail(format!("is larger than {} MiB", LARGEST_FILE >> 20)));
        }
        Self::from_bytes(path, &bytes)
    }

    /// The same, for bytes that are already in memory.
    pub fn from_bytes(path: &Path, bytes: &[u8]) -> Result<Self, FileError> {
        let (text, encoding, malformed) =
            declared(bytes).unwrap_or(encoding_rs::UTF_8).decode(bytes);
        let bad = if malformed { text.find(char::REPLACEMENT_CHARACTER) } else { text.find('\0') };
        match bad {
            Some(offset) => {
                let message = format!("is not {} text: save it as UTF-8", encoding.name());
                Err(Self::new(path, text).error(Some(offset), None, &message))
            }
            None => Ok(Self::new(path, text)),
        }
    }

    /// The value that the file holds.
    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, FileError> {
        let fail = |error: &toml::de::Error, key: Option<String>| {
            let offset = error.span().map(|span| span.start);
            self.error(offset, key.filter(|key| key != "."), error.message())
        };
        let table = toml::Deserializer::parse(&self.text).map_err(|error| fail(&error, None))?;
        serde_path_to_error::deserialize(table)
            .map_err(|error| fail(error.inner(), Some(error.path().to_string())))
    }

    /// Places a complaint at its key, or at the nearest enclosing table that the file has.
    pub fn locate(&self, invalid: Invalid) -> FileError {
        let mut offset = None;
        if let Ok(root) = DeTable::parse(&self.text) {
            let root = DeValue::Table(root.into_inner());
            let mut value = &root;
            for part in invalid.key.split(['.', '[', ']']).filter(|part| !part.is_empty()) {
                let inner = match part.parse::<usize>() {
                    Ok(index) => value.get(index),
                    Err(_) => value.get(part),
                };
                let Some(inner) = inner else { break };
                offset = Some(inner.span().start);
                value = inner.get_ref();
            }
        }
        self.error(offset, Some(invalid.key), &invalid.message)
    }

    fn error(&self, offset: Option<usize>, key: Option<String>, message: &str) -> FileError {
        let line = offset.map(|offset| line_at(&self.text, offset));
        FileError { path: self.path.clone(), line, key, message: message.trim().to_owned() }
    }
}

/// The encoding in an XML declaration. One that can be read as ASCII is not UTF-16, whatever it says.
fn declared(bytes: &[u8]) -> Option<&'static encoding_rs::Encoding> {
    let declaration = bytes.strip_prefix(b"<?xml")?.split(|&byte| byte == b'>').next()?;
    let (_, rest) = std::str::from_utf8(declaration).ok()?.split_once("encoding")?;
    let label = rest.split(['"', '\'']).nth(1)?;
    Some(encoding_rs::Encoding::for_label(label.as_bytes())?.output_encoding())
}

fn line_at(text: &str, offset: usize) -> usize {
    text.bytes().take(offset).filter(|&byte| byte == b'\n').count() + 1
}

impl fmt::Display for FileError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.path.display())?;
        if let Some(line) = self.line {
            write!(f, ":{line}")?;
        }
        if let Some(key) = &self.key {
            write!(f, ": {key}")?;
        }
        write!(f, ": {}", self.message)
    }
}
