//! What to put on a unit: from a `job.toml` and its files to the image.

mod batch;
mod build;
mod bundle;
mod encoding;
mod field;
mod merge;
mod pairs;
mod set;
mod shelf;
mod stamp;
mod transform;
mod words;

use std::collections::BTreeMap;
use std::ops::Range;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use batch::{Batch, Trigger};
pub use build::{SECRET, Serials};
pub use bundle::{Bundle, JOB_FILE};
pub use field::Field;
pub use merge::Merger;
pub use set::{Member, Placement, Set};
pub use shelf::Shelf;
pub use transform::{TRANSFORMS, Transform};
pub use words::{ByteOrder, word_stream};

use crate::failure::{Code, Failure};
use crate::format::ReadOptions;
use crate::image::Image;
use crate::protocol::Options;
use crate::text;

/// The content of a `job.toml`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct Recipe {
    pub chip: Option<String>,
    #[serde(default)]
    pub byte_order: ByteOrder,
    pub set: Option<Set>,
    pub files: Vec<FileEntry>,
    /// Applied to the merged files.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub transforms: Vec<Transform>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub fields: Vec<Field>,
    pub batch: Option<Batch>,
    #[serde(default, skip_serializing_if = "Options::is_empty")]
    pub options: Options,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(try_from = "toml::Table")]
pub struct FileEntry {
    pub path: String,
    /// Pins the file's bytes.
    pub sha256: Option<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub transforms: Vec<Transform>,
    #[serde(flatten)]
    pub reading: ReadOptions,
}

// Serde's own `flatten` would let a misspelt key through.
impl TryFrom<toml::Table> for FileEntry {
    type Error = String;

    fn try_from(mut table: toml::Table) -> Result<Self, String> {
        let path = table.remove("path");
        let transforms = table.remove("transforms").map(text::strict).transpose()?;
        let sha256 = table.remove("sha256").map(text::strict).transpose()?;
        let reading = text::strict(toml::Value::Table(table))?;
        let path = path.as_ref().and_then(|path| path.as_str()).ok_or("a file needs a `path`")?;
        // As written on Windows.
        Ok(FileEntry {
            path: path.replace('\\', "/"),
            sha256,
            transforms: transforms.unwrap_or_default(),
            reading,
        })
    }
}

/// An image, and where it came from.
#[derive(Clone, Debug, Default)]
pub struct Firmware {
    /// What messages call it: the file's name, or the job's.
    pub name: String,
    pub image: Image,
    /// Of the whole image, where this is one chip's share of it.
    pub sha256: String,
    /// With fields, of the image as it was before them.
    pub base_sha256: Option<String>,
    /// By pool, as a record may show them.
    pub serials: BTreeMap<String, String>,
    /// Where each of the recipe's fields lies in the whole image, and where the secret ones do.
    pub fields: Vec<Range<u64>>,
    pub secrets: Vec<Range<u64>>,
    pub member: Option<Member>,
    pub placement: Option<Placement>,
    pub sources: Vec<Source>,
    pub transforms: Vec<Transform>,
    pub warnings: Vec<String>,
}

/// A file as the record names it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Source {
    pub name: String,
    pub sha256: String,
    /// The reading options that differ from the defaults.
    #[serde(default, skip_serializing_if = "toml::Table::is_empty")]
    #[schemars(with = "serde_json::Map<String, serde_json::Value>")]
    pub reading: toml::Table,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(with = "Vec<serde_json::Map<String, serde_json::Value>>")]
    pub transforms: Vec<Transform>,
}

impl Recipe {
    /// Parses the job file that messages call `name`.
    pub fn parse(name: &str, text: &str) -> Result<Recipe, Failure> {
        let refuse = |cause| Failure::new(Code::BadInput, cause, "Correct the job file.");
        let recipe: Recipe = toml::from_str(text)
            .map_err(|error| refuse(text::toml_error(text, &error)).within(name))?;
        if recipe.files.is_empty() {
            return Err(refuse("it has no [[files]]".into()).within(name));
        }
        Ok(recipe.with_pairs())
    }

    /// The recipe that a lone firmware file stands for.
    pub fn of_file(name: &str, reading: ReadOptions) -> Recipe {
        let files =
            vec![FileEntry { path: name.into(), sha256: None, transforms: Vec::new(), reading }];
        Recipe {
            chip: None,
            byte_order: ByteOrder::Little,
            set: None,
            files,
            transforms: Vec::new(),
            fields: Vec::new(),
            batch: None,
            options: Options::default(),
        }
    }

    pub fn to_toml(&self) -> Result<String, Failure> {
        toml::to_string(self).map_err(Failure::internal)
    }
}
