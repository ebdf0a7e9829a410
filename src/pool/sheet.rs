//! CSV lists, as spreadsheets save them.

use super::list::{List, refuse};
use super::serial::{flaw, is_decimal, is_hex, mac, number, to_hex};
use crate::failure::{Code, Failure};

/// The semicolon wins a tie, so that a lone column keeps a decimal comma to be refused by name.
const SEPARATORS: [char; 3] = [',', '\t', ';'];
/// How far down the header may be, in rows that are not empty.
const HEADER_LIMIT: usize = 20;
const COLUMN_LIMIT: usize = 256;
const NAME_IT: &str = "Give the list a header row, and name its `column` in the pool's table.";

struct Row {
    line: u64,
    /// Without the empty ones at the end.
    cells: Vec<String>,
}

pub fn read(text: &str, column: Option<&str>, is_mac: bool) -> Result<List, Failure> {
    let stated = stated_separator(text);
    let rows_by = |separator| rows(text, separator).skip(stated.iter().count());
    let mut list = List::default();
    let Some(column) = column else {
        // A lone column has no separator, but for empty columns beside it.
        let trailing = text.lines().find_map(|line| line.chars().last().filter(|c| *c == ','));
        let separator = stated.or(trailing).unwrap_or(';');
        let mut rows = rows_by(separator).skip_while(is_heading).peekable();
        while let Some(row) = rows.next() {
            let is_first = list.len() == 0;
            if is_heading(&row) || is_first && rows.peek().is_some_and(|next| differ(&row, next)) {
                return Err(refuse(row.line, "this may be a title rather than a value", NAME_IT));
            }
            add(&mut list, row, &[0], 1, is_mac)?;
        }
        return Ok(list);
    };

    let wanted = column.trim().to_lowercase();
    let place_in = |row: &Row| row.cells.iter().position(|cell| cell.to_lowercase() == wanted);
    let separators = stated.map_or(SEPARATORS.to_vec(), |stated| vec![stated]);
    let headers = separators.into_iter().filter_map(|separator| {
        let mut top = rows_by(separator).take(HEADER_LIMIT);
        top.find_map(|row| Some((separator, place_in(&row)?, row)))
    });
    let Some((separator, at, header)) = headers.max_by_key(|(.., row)| row.cells.len()) else {
        let cause = format!("none of its first {HEADER_LIMIT} rows has the heading `{column}`");
        return Err(Failure::new(Code::Config, cause, NAME_IT));
    };
    let width = header.cells.len();
    if width > COLUMN_LIMIT {
        let cause = format!("it has more than the limit of {COLUMN_LIMIT} columns");
        return Err(refuse(header.line, cause, "Remove those that no field uses."));
    }
    let others = (0..width).filter(|&other| other != at && !header.cells[other].is_empty());
    let order: Vec<_> = [at].into_iter().chain(others).collect();
    for heading in order.iter().map(|&at| header.cells[at].to_lowercase()) {
        if list.headings.contains(&heading) {
            return Err(refuse(header.line, "two columns have one heading", "Rename one."));
        }
        list.headings.push(heading);
    }
    let mut are_numbers = true;
    for row in rows_by(separator).skip_while(|row| row.line <= header.line) {
        let value = row.cells.get(at).map_or("", String::as_str);
        let is_footer = are_numbers && list.len() > 1 && !value.is_empty() && is_words(value);
        if is_footer || place_in(&row) == Some(at) {
            return Err(refuse(row.line, "this is a heading or a note, not a value", "Remove it."));
        }
        are_numbers &= number(value).is_some();
        add(&mut list, row, &order, width, is_mac)?;
    }
    Ok(list)
}

/// Adds the cells that `order` picks, the value first.
fn add(
    list: &mut List,
    Row { line, mut cells }: Row,
    order: &[usize],
    width: usize,
    is_mac: bool,
) -> Result<(), Failure> {
    if cells.iter().any(|cell| is_mangled(cell)) {
        let next_step = "Digits are lost: enter the numbers again in a column formatted as text.";
        return Err(refuse(line, "a spreadsheet has put a number in scientific form", next_step));
    }
    if cells.len() > width || width == 1 && cells[0].contains(SEPARATORS) {
        return Err(refuse(line, "the row has a cell with no heading", NAME_IT));
    }
    cells.resize(width, String::new());
    let mut value = std::mem::take(&mut cells[order[0]]);
    if let Some(flaw) = flaw(&value) {
        return Err(refuse(line, format!("the value {flaw}"), "Correct or remove the row."));
    }
    if is_mac {
        let wrong = || refuse(line, "the value is not a MAC address", "Correct or remove the row.");
        value = to_hex(&mac(&value).ok_or_else(wrong)?, ":");
    }
    // Under a wide header, short rows would otherwise take a thousand times the file's size.
    let last = order.iter().rposition(|&at| !cells[at].is_empty()).unwrap_or(0);
    let others = order[1..last + 1].iter().map(|&at| std::mem::take(&mut cells[at]));
    list.add(line, value, others.collect())
}

/// Excel reads a first line of `sep=;`, and may save it again with quotes or more separators.
fn stated_separator(text: &str) -> Option<char> {
    let (start, rest) = text.trim_start_matches(['\n', '"']).split_at_checked(4)?;
    let separator = rest.chars().next().filter(|c| *c == '\t' || c.is_ascii_punctuation());
    separator.filter(|_| start.eq_ignore_ascii_case("sep="))
}

/// The rows that are not empty.
fn rows(text: &str, separator: char) -> impl Iterator<Item = Row> {
    let mut builder = csv::ReaderBuilder::new();
    builder.has_headers(false).flexible(true).delimiter(separator as u8);
    // Valid text in memory, in rows of any length, gives no error.
    builder.from_reader(text.as_bytes()).into_records().flatten().filter_map(|record| {
        // A record's position is that of the blank lines before it.
        let position = record.position()?;
        let blank = text.as_bytes()[position.byte() as usize..].iter().take_while(|b| **b == b'\n');
        let is_empty = |cell: &str| cell.chars().all(|c| c.is_whitespace() || c == ',');
        let count = record.len() - record.iter().rev().take_while(|cell| is_empty(cell)).count();
        let cells = record.iter().take(count.min(COLUMN_LIMIT + 1)).map(plain).collect();
        (count > 0).then(|| Row { line: position.line() + blank.count() as u64, cells })
    })
}

/// `="007"` is how exports make Excel keep leading zeros.
fn plain(cell: &str) -> String {
    let cell = cell.trim();
    cell.strip_prefix("=\"").and_then(|rest| rest.strip_suffix('"')).unwrap_or(cell).trim().into()
}

/// `1.2E+11`, `1,2E+11` or `1E+11`; `12E34` is hex.
fn is_mangled(cell: &str) -> bool {
    let Some((mantissa, exponent)) = cell.split_once(['E', 'e']) else { return false };
    let digits = exponent.trim_start_matches('+');
    is_decimal(digits)
        && match mantissa.split_once(['.', ',']) {
            Some((whole, fraction)) => {
                whole.len() == 1 && is_decimal(whole) && is_decimal(fraction)
            }
            None => is_decimal(mantissa) && exponent.starts_with('+'),
        }
}

fn is_words(cell: &str) -> bool {
    let is_key = is_hex(cell) && cell.len() >= 8 || mac(cell).is_some();
    cell.contains(' ') || !cell.contains(|c: char| c.is_ascii_digit()) && !is_key
}

fn is_heading(row: &Row) -> bool {
    row.cells.iter().find(|cell| !cell.is_empty()).is_some_and(|cell| is_words(cell))
}

/// Whether the first row is unlike the second, as `Lot42` is above `SN001`.
fn differ(first: &Row, second: &Row) -> bool {
    let shape = |row: &Row| match number(&row.cells[0]) {
        Some(_) => String::new(),
        None => row.cells[0].replace(|c: char| c.is_ascii_hexdigit(), ""),
    };
    shape(first) != shape(second)
}
