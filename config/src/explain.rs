//! Making a parser's or validator's complaint useful: where it is, and what was probably meant.

use toml::de::{DeTable, DeValue};

/// Adds the nearest known key to serde's "unknown field `x`, expected one of `a`, `b`".
pub(crate) fn suggest(message: &str) -> String {
    let mut quoted = message.split('`').skip(1).step_by(2);
    let Some(typo) = quoted.next().filter(|_| message.starts_with("unknown field")) else {
        return message.to_owned();
    };
    let nearest = quoted
        .map(|known| (strsim::jaro_winkler(&typo.to_lowercase(), known), known))
        .max_by(|a, b| a.0.total_cmp(&b.0));
    match nearest {
        Some((likeness, known)) if likeness > 0.8 => {
            format!("unknown setting `{typo}`; did you mean `{known}`?")
        }
        _ => format!(
            "{}; a setting belongs to the nearest [table] above it",
            message.replacen("field", "setting", 1)
        ),
    }
}

/// The byte offset of a dotted path such as `service.0.id`, or of as much of it as the file has.
pub(crate) fn locate(text: &str, path: &str) -> Option<usize> {
    let root = DeValue::Table(DeTable::parse(text).ok()?.into_inner());
    let mut value = &root;
    let mut offset = None;
    for step in path.split('.') {
        let Some(next) =
            step.parse::<usize>().map_or_else(|_| value.get(step), |index| value.get(index))
        else {
            break;
        };
        value = next.get_ref();
        offset = Some(next.span().start);
    }
    offset
}
