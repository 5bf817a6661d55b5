//! nginx's `$variables` and Apache's `%directives`, as a bare string or as the whole line of a configuration.

use anyhow::{Context, Result, bail, ensure};

/// One part of a format.
pub(super) enum Piece {
    Text(String),
    /// By nginx's name for it.
    Variable(String),
    /// By its `strftime` pattern.
    Time(String),
}

pub(super) fn parse(text: &str) -> Result<Vec<Piece>> {
    let text = unquoted(text.trim())?;
    let has_variable = |after: &str| after.starts_with(|it: char| it.is_alphabetic() || it == '{');
    let mut pieces = Pieces::default();
    if text.split('$').skip(1).any(has_variable) {
        pieces.read_nginx(&text)?;
    } else {
        ensure!(
            text.contains('%'),
            "it has no $variable or %directive; put it in single quotes, so that the shell leaves it alone. \
             For a format by its name, use --format"
        );
        pieces.read_apache(&text)?;
    }
    Ok(pieces.0)
}

/// The format in `log_format main '...' '...';` or `LogFormat "..." name`, without its escapes.
fn unquoted(text: &str) -> Result<String> {
    let is_directive =
        ["log_format ", "logformat "].iter().any(|it| text.to_lowercase().starts_with(it));
    let is_quoted = is_directive || text.starts_with('\'');
    let mut format = String::new();
    let mut open_quote = None;
    let mut characters = text.chars();
    while let Some(character) = characters.next() {
        match (character, open_quote) {
            ('"' | '\'', None) if is_quoted => open_quote = Some(character),
            (_, None) if is_quoted => {}
            (_, Some(quote)) if quote == character => open_quote = None,
            ('\\', _) => {
                format.extend(characters.next().map(|it| if it == 't' { '\t' } else { it }))
            }
            _ => format.push(character),
        }
    }
    ensure!(open_quote.is_none(), "a quote is not closed");
    Ok(format)
}

/// The pieces so far.
#[derive(Default)]
struct Pieces(Vec<Piece>);

impl Pieces {
    fn text(&mut self, text: &str) {
        match self.0.last_mut() {
            _ if text.is_empty() => {}
            Some(Piece::Text(before)) => *before += text,
            _ => self.0.push(Piece::Text(text.to_owned())),
        }
    }

    fn variable(&mut self, name: &str) {
        self.0.push(Piece::Variable(name.to_owned()));
    }

    /// Apache writes a time with a fraction as several directives, which are read as one.
    fn time(&mut self, pattern: &str) {
        match &mut self.0[..] {
            [.., Piece::Time(before)] => *before += pattern,
            [.., Piece::Time(before), Piece::Text(between)] if between.len() == 1 => {
                *before += &format!("{between}{pattern}");
                self.0.pop();
            }
            _ => self.0.push(Piece::Time(pattern.to_owned())),
        }
    }

    fn read_nginx(&mut self, mut rest: &str) -> Result<()> {
        while let Some((text, after)) = rest.split_once('$') {
            self.text(text);
            let name;
            (name, rest) = match after.strip_prefix('{') {
                Some(inside) => inside.split_once('}').context("a ${ is not closed")?,
                None => after.split_at(
                    after
                        .find(|it: char| !it.is_ascii_alphanumeric() && it != '_')
                        .unwrap_or(after.len()),
                ),
            };
            self.variable(name);
        }
        self.text(rest);
        Ok(())
    }

    fn read_apache(&mut self, mut rest: &str) -> Result<()> {
        while let Some((text, after)) = rest.split_once('%') {
            self.text(text);
            let after =
                after.trim_start_matches(|it: char| it.is_ascii_digit() || "<>!,".contains(it));
            let (argument, after) = match after.strip_prefix('{') {
                Some(inside) => inside.split_once('}').context("a %{ is not closed")?,
                None => ("", after),
            };
            let mut characters = after.chars();
            match characters.next() {
                Some('%') => self.text("%"),
                Some('t') => self.read_apache_time(argument),
                Some('i') => self.variable(&format!("http_{}", argument.to_lowercase())),
                Some(letter) if letter.is_ascii_alphabetic() => self.variable(nginx_name(letter)),
                _ => bail!("a % has no letter after it; write %% for a plain one"),
            }
            rest = characters.as_str();
        }
        self.text(rest);
        Ok(())
    }

    fn read_apache_time(&mut self, argument: &str) {
        match argument.trim_start_matches("begin:").trim_start_matches("end:") {
            "" => {
                self.text("[");
                self.variable("time_local");
                self.text("]");
            }
            "sec" | "msec" | "usec" => self.variable("msec"),
            "msec_frac" | "usec_frac" => self.time("%f"),
            pattern => self.time(pattern),
        }
    }
}

fn nginx_name(letter: char) -> &'static str {
    match letter {
        'h' | 'a' => "remote_addr",
        'u' => "remote_user",
        'r' => "request",
        'm' => "request_method",
        'U' => "uri",
        'q' => "query",
        's' => "status",
        'v' | 'V' => "server_name",
        _ => "unused",
    }
}
