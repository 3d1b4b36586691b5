//! Lines and tables of text. All of it is escaped, since much of it comes from nodes.

/// Lines of text that are safe to print on a terminal.
#[derive(Default)]
pub struct TextPage(String);

impl TextPage {
    /// Adds a line, and escapes it.
    pub fn line(&mut self, text: impl AsRef<str>) {
        self.0 += &(escape(text.as_ref()) + "\n");
    }

    pub fn lines(&mut self, lines: impl IntoIterator<Item = impl AsRef<str>>) {
        for line in lines {
            self.line(line);
        }
    }

    /// Adds a table. A heading that starts with `>` has its column aligned to the right.
    pub fn table<const N: usize>(
        &mut self,
        headings: [&str; N],
        rows: impl IntoIterator<Item = [String; N]>,
    ) {
        let top = headings.map(|heading| heading.trim_start_matches('>').to_owned());
        let rows = [top].into_iter().chain(rows);
        let rows: Vec<_> = rows.map(|row| row.map(|cell| escape(&cell))).collect();
        let widths: [_; N] = std::array::from_fn(|column| {
            rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0)
        });
        for row in rows {
            let mut line = String::new();
            for ((cell, width), heading) in row.iter().zip(widths).zip(headings) {
                let gap = " ".repeat(width - cell.chars().count());
                if heading.starts_with('>') {
                    line += &format!("{gap}{cell}  ");
                } else {
                    line += &format!("{cell}{gap}  ");
                }
            }
            self.line(line.trim_end());
        }
    }

    pub fn append(&mut self, other: TextPage) {
        self.0 += &other.0;
    }

    /// Returns the page with long sentences wrapped at `width`. Tables and commands, which have
    /// wider gaps, stay whole.
    pub fn fold(&self, width: usize) -> TextPage {
        let mut folded = TextPage::default();
        for line in self.0.lines() {
            let indent = if line.starts_with("  ") { "  " } else { "" };
            let mut rest = &line[indent.len()..];
            let is_sentence = !rest.contains("  ");
            while is_sentence && indent.len() + rest.len() > width {
                let gaps = rest.match_indices(' ').map(|(at, _)| at);
                let Some(gap) = gaps.take_while(|at| indent.len() + at <= width).last() else {
                    break;
                };
                folded.0 += &format!("{indent}{}\n", &rest[..gap]);
                rest = &rest[gap + 1..];
            }
            folded.0 += &format!("{indent}{rest}\n");
        }
        folded
    }

    pub fn text(&self) -> &str {
        &self.0
    }
}

/// Replaces control characters, and others that cannot be seen, by escapes.
pub fn escape(text: &str) -> String {
    let mut escaped = String::new();
    for letter in text.chars() {
        match letter {
            ' '..='~' => escaped.push(letter),
            _ => escaped.extend(letter.escape_debug()),
        }
    }
    escaped
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_sentences_are_folded() {
        let page =
            TextPage("one two three\n  a b c d e\n    a long command\nA  TABLE ROW\n".into());
        let folded = "one two\nthree\n  a b c\n  d e\n    a long command\nA  TABLE ROW\n";
        assert_eq!(page.fold(7).0, folded);
    }

    #[test]
    fn cells_are_escaped_and_then_aligned() {
        let mut page = TextPage::default();
        page.table(
            ["A", ">N"],
            [["\x1b[2J\n", "1"], ["é'\u{202e}", "100"]].map(|row| row.map(String::from)),
        );
        assert_eq!(page.0, "A              N\n\\u{1b}[2J\\n    1\né'\\u{202e}   100\n");
    }
}
