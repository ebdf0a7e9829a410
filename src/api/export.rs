//! Records as JSON lines, CSV or JUnit XML, a page at a time.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::burn::{Record, Verdict};
use crate::failure::{Code, Failure};
use crate::store::Matches;
use crate::text::printable;

/// Each column's heading and its place in a record. A column for each pool follows.
const COLUMNS: [(&str, &str); 18] = [
    ("id", "/id"),
    ("job", "/job"),
    ("slot", "/slot"),
    ("result", "/result"),
    ("started_at", "/started_at"),
    ("ended_at", "/ended_at"),
    ("seconds", "/seconds"),
    ("chip", "/chip"),
    ("chip_id", "/chip_id"),
    ("member", "/member/number"),
    ("file", "/files/0/name"),
    ("image_sha256", "/image_sha256"),
    ("label_checksum", "/label_checksum"),
    ("verification", "/verification/method"),
    ("retries", "/retries"),
    ("error_code", "/error/code"),
    ("error_message", "/error/message"),
    ("barcode", "/barcode"),
];

#[derive(Clone, Copy, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum ExportFormat {
    Jsonl,
    Csv,
    Junit,
}

impl ExportFormat {
    /// The media type and the file's extension.
    pub(super) fn kind(self) -> (&'static str, &'static str) {
        match self {
            ExportFormat::Jsonl => ("application/x-ndjson", "jsonl"),
            ExportFormat::Csv => ("text/csv; charset=utf-8", "csv"),
            ExportFormat::Junit => ("application/xml", "xml"),
        }
    }
}

pub(super) struct Export {
    selection: Box<dyn Matches>,
    pub format: ExportFormat,
    columns: Vec<(&'static str, &'static str)>,
    pools: Vec<String>,
    head: String,
    tail: &'static str,
}

impl Export {
    pub fn new(selection: Box<dyn Matches>, format: ExportFormat) -> Result<Export, Failure> {
        let (mut pools, mut head, mut tail) = (Vec::new(), String::new(), "");
        let station = selection.has_stations().then_some(("station", "/station"));
        let columns: Vec<_> = station.into_iter().chain(COLUMNS).collect();
        match format {
            ExportFormat::Jsonl => {}
            ExportFormat::Csv => {
                pools = selection.pools()?;
                let serials = pools.iter().map(|pool| cell(&format!("serial_{pool}")));
                let names = columns.iter().map(|(name, _)| name.to_string()).chain(serials);
                head = format!("\u{feff}{}\r\n", names.collect::<Vec<_>>().join(","));
            }
            ExportFormat::Junit => {
                let (mut tests, mut failures, mut skipped) = (0, 0, 0);
                for (result, count) in selection.results()? {
                    tests += count;
                    match result {
                        Verdict::Pass => {}
                        Verdict::Cancelled => skipped += count,
                        _ => failures += count,
                    }
                }
                head = format!(
                    "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites>\n\
                     <testsuite name=\"burnd\" tests=\"{tests}\" failures=\"{failures}\" \
                     errors=\"0\" skipped=\"{skipped}\">\n"
                );
                tail = "</testsuite>\n</testsuites>\n";
            }
        }
        Ok(Export { selection, format, columns, pools, head, tail })
    }

    /// Empty at the end.
    pub fn next_chunk(&mut self) -> Result<Vec<u8>, Failure> {
        let (mut text, page) = (std::mem::take(&mut self.head), self.selection.next_page()?);
        if page.is_empty() {
            text += std::mem::take(&mut self.tail);
        }
        for record in page {
            let line = match self.format {
                ExportFormat::Jsonl => serde_json::to_string(&record).map(|line| line + "\n"),
                ExportFormat::Csv => serde_json::to_value(&record).map(|r| self.row(&r)),
                ExportFormat::Junit => Ok(test_case(&record)),
            };
            text += &line.map_err(Failure::internal)?;
        }
        Ok(text.into_bytes())
    }

    fn row(&self, record: &Value) -> String {
        let fixed = self.columns.iter().map(|(_, place)| record.pointer(place));
        let serials = self.pools.iter().map(|pool| record["serials"].get(pool));
        let cells = fixed.chain(serials).map(|value| match value {
            Some(Value::String(text)) => cell(text),
            Some(Value::Number(number)) => number.to_string(),
            _ => String::new(),
        });
        cells.collect::<Vec<_>>().join(",") + "\r\n"
    }
}

/// Text that a spreadsheet neither runs nor turns into a number or a date.
fn cell(text: &str) -> String {
    let text = printable(text);
    // Past 11 digits a number is shown, and saved, as 1.2E+11.
    let is_plain = text.len() <= 11 && text.parse::<u64>().is_ok_and(|n| n.to_string() == text);
    let is_numeric = |c: char| c.is_ascii_digit() || "eE:-./, %".contains(c);
    let starts_as_number = text.starts_with(|c: char| c.is_ascii_digit() || c == '.');
    if !is_plain && starts_as_number && text.len() <= 255 && text.chars().all(is_numeric) {
        return format!("\"=\"\"{text}\"\"\"");
    }
    // Where the list separator is a semicolon, a cell starts after each one.
    let pieces = text.split(';').map(|piece| {
        let is_formula = piece.trim_start_matches([' ', '"']).starts_with(['=', '+', '-', '@']);
        format!("{}{piece}", if is_formula { "'" } else { "" })
    });
    let text = pieces.collect::<Vec<_>>().join(";");
    if text.contains([',', ';', '"']) { format!("\"{}\"", text.replace('"', "\"\"")) } else { text }
}

fn test_case(record: &Record) -> String {
    let (job, id) = (record.job.unwrap_or_default(), record.id.unwrap_or_default());
    let mut name = format!("job {job}, record {id}");
    name.extend(record.files.first().map(|file| format!(", {}", file.name)));
    name.extend(record.serials.iter().map(|(pool, value)| format!(", {pool}={value}")));
    let outcome = match (record.result, &record.error) {
        (Verdict::Pass, _) => String::new(),
        (Verdict::Cancelled, _) => "<skipped/>".into(),
        (_, error) => {
            let code = error.as_ref().map_or(Code::Internal, |error| error.code);
            let texts = error.as_ref().map(|error| (xml(&error.message), xml(&error.next_step)));
            let (message, next_step) = texts.unwrap_or_default();
            format!("<failure type=\"{code}\" message=\"{message}\">{next_step}</failure>")
        }
    };
    let place: Vec<_> = record.station.iter().chain(&record.slot).map(String::as_str).collect();
    let (slot, name) = (xml(&place.join(".")), xml(&name));
    let time = record.seconds;
    format!(
        "<testcase classname=\"{slot}\" name=\"{name}\" time=\"{time:.3}\">{outcome}</testcase>\n"
    )
}

/// XML 1.0 has no way to write most control characters, nor U+FFFE and U+FFFF.
fn xml(text: &str) -> String {
    let text = printable(text).replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}").replace('&', "&amp;");
    text.replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

#[cfg(test)]
mod tests {
    use super::cell;

    #[test]
    fn cells_stay_text() {
        for (text, written) in [
            ("1000", "1000"),
            ("007", r#""=""007""""#),
            ("123456789012", r#""=""123456789012""""#),
            ("12E3", r#""=""12E3""""#),
            ("=1+1", "'=1+1"),
            (" @SUM(A1)", "' @SUM(A1)"),
            ("a;-1", "\"a;'-1\""),
            ("a,\"b\"\n", r#""a,""b""\n""#),
        ] {
            assert_eq!(cell(text), written);
        }
    }
}
