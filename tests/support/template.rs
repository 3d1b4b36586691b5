//! Makes random requests from templates, whose symbols are separated by spaces:
//!
//! - `$name` is one of the words of that name, and `$item` an element: a number or a short or long text.
//! - `[ a | b c ]` is one of the choices or nothing, and `< a | b c >` one of them.
//! - `...` repeats what is before it a few times, and `....` hundreds of times if values are large.
//!
//! Now and then an argument is dropped or corrupted, except in a template that starts with `!`.

/// A seeded source of requests.
pub struct Generator {
    pub random: fastrand::Rng,
    words: Vec<(&'static str, &'static [&'static str])>,
    large: bool,
}

impl Generator {
    pub fn new(
        seed: u64,
        words: Vec<(&'static str, &'static [&'static str])>,
        large: bool,
    ) -> Generator {
        Generator { random: fastrand::Rng::with_seed(seed), words, large }
    }

    /// Expands a template into the arguments of one request.
    pub fn request(&mut self, template: &str) -> Vec<String> {
        let mut request = Vec::new();
        self.expand(&template.trim_start_matches('!').split(' ').collect::<Vec<_>>(), &mut request);
        if request.len() > 1 && !template.starts_with('!') && self.random.u8(..16) == 0 {
            let at = self.random.usize(1..request.len());
            match self.random.choice(["", "x", "-1", "1.5x", "drop"]).unwrap() {
                "drop" => drop(request.remove(at)),
                junk => request[at] = junk.into(),
            }
        }
        request
    }

    fn expand(&mut self, mut symbols: &[&str], request: &mut Vec<String>) {
        while !symbols.is_empty() {
            let (part, rest) = symbols.split_at(part_len(symbols));
            let max_repeats = match rest.first() {
                Some(&"....") if self.large => 400,
                Some(&("..." | "....")) => 4,
                _ => 1,
            };
            for _ in 0..self.random.usize(1..=max_repeats) {
                self.expand_part(part, request);
            }
            // A `...` has now been used.
            symbols = if max_repeats > 1 { &rest[1..] } else { rest };
        }
    }

    fn expand_part(&mut self, part: &[&str], request: &mut Vec<String>) {
        match part {
            ["[", ..] if self.random.bool() => {}
            ["[" | "<", inner @ .., _] => {
                let mut choices = Vec::new();
                let mut start = 0;
                let mut at = 0;
                while at < inner.len() {
                    if inner[at] == "|" {
                        choices.push(&inner[start..at]);
                        start = at + 1;
                    }
                    at += part_len(&inner[at..]);
                }
                choices.push(&inner[start..]);
                let choice = self.random.choice(choices).unwrap();
                self.expand(choice, request);
            }
            ["$item"] => request.push(self.item()),
            [symbol] => {
                match self.words.iter().find(|(name, _)| symbol.strip_prefix('$') == Some(name)) {
                    Some((_, words)) => {
                        request.push(words[self.random.usize(..words.len())].into())
                    }
                    None => request.push(symbol.to_string()),
                }
            }
            _ => unreachable!("a part is a symbol or a group"),
        }
    }

    fn item(&mut self) -> String {
        let number = self.random.i32(-2..if self.large { 1500 } else { 6 });
        match self.random.u8(..40) {
            0 if self.large => format!("{number:0>90}"),
            0..20 => format!("m{number}"),
            _ => number.to_string(),
        }
    }
}

/// Returns the length of the first symbol, or of the group that it opens.
fn part_len(symbols: &[&str]) -> usize {
    let mut depth = 0;
    for (index, &symbol) in symbols.iter().enumerate() {
        match symbol {
            "[" | "<" => depth += 1,
            "]" | ">" => depth -= 1,
            _ => {}
        }
        if depth <= 0 {
            return index + 1;
        }
    }
    panic!("a bracket is not closed in {symbols:?}");
}
