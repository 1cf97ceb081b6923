//! Parsers for the values of flags that several commands take.

/// Splits `KEY=VALUE` at its first `=`.
pub fn pair(text: &str) -> Result<(String, String), String> {
    text.split_once('=')
        .map(|(key, value)| (key.to_owned(), value.to_owned()))
        .ok_or_else(|| "it has no `=`".to_owned())
}
