//! Redis's glob patterns: `*`, `?`, `[a-z]`, `[^a]` and `\` escapes, over bytes.

/// Redis takes a pattern that needs more runs of stars than this to match nothing.
const MOST_STARS: usize = 1000;

/// Takes time proportional to pattern × text at worst, whatever the pattern.
pub fn matches(pattern: &[u8], text: &[u8]) -> bool {
    let (mut pattern_left, mut text_left) = (pattern, text);
    // Only the latest star ever needs to take more text.
    let mut after_star: Option<(&[u8], &[u8])> = None;
    let mut stars = 0;
    while let [byte, text_rest @ ..] = text_left {
        if let [b'*', pattern_rest @ ..] = pattern_left {
            if pattern_rest.is_empty() {
                return true;
            }
            stars += usize::from(pattern_rest[0] != b'*');
            if stars > MOST_STARS {
                return false;
            }
            pattern_left = pattern_rest;
            after_star = Some((pattern_left, text_rest));
        } else if let Some(pattern_rest) = match_byte(pattern_left, *byte) {
            (pattern_left, text_left) = (pattern_rest, text_rest);
        } else if let Some(resume) = after_star {
            (pattern_left, text_left) = resume;
            after_star = Some((pattern_left, text_left.get(1..).unwrap_or_default()));
        } else {
            return false;
        }
    }
    // Redis matches the empty text against no run of stars but the lone one.
    pattern_left.iter().all(|&byte| byte == b'*') && (!text.is_empty() || pattern.len() <= 1)
}

/// The rest of the pattern, if its first element matches `byte`.
fn match_byte(pattern: &[u8], byte: u8) -> Option<&[u8]> {
    match pattern {
        [] => None,
        [b'?', rest @ ..] => Some(rest),
        [b'[', b'^', class @ ..] => Some(match_class(class, byte)).filter(|m| !m.0).map(|m| m.1),
        [b'[', class @ ..] => Some(match_class(class, byte)).filter(|m| m.0).map(|m| m.1),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (*literal == byte).then_some(rest),
    }
}

/// Whether the class lists `byte`, and what follows the class. An unclosed class runs to the end.
fn match_class(mut class: &[u8], byte: u8) -> (bool, &[u8]) {
    let mut listed = false;
    loop {
        let (from, to, rest) = match class {
            [] => return (listed, class),
            [b'\\', literal, rest @ ..] => (literal, literal, rest),
            [b']', rest @ ..] => return (listed, rest),
            [from, b'-', to, rest @ ..] => (from, to, rest),
            [literal, rest @ ..] => (literal, literal, rest),
        };
        listed |= (from.min(to)..=from.max(to)).contains(&&byte);
        class = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[track_caller]
    fn check(pattern: &str, matching: &[&str], others: &[&str]) {
        for text in matching {
            assert!(matches(pattern.as_bytes(), text.as_bytes()), "{pattern} misses {text}");
        }
        for text in others {
            assert!(!matches(pattern.as_bytes(), text.as_bytes()), "{pattern} matches {text}");
        }
    }

    #[test]
    fn each_element_matches_what_it_should() {
        check("*", &["", "a"], &[]);
        check("h?t", &["hat"], &["ht", "heat"]);
        check("a*b*c", &["abc", "aXbYbZc", "abcc"], &["ab", "abcd"]);
        check("h[ae]t", &["hat", "het"], &["hit"]);
        check("h[^e]t", &["hat"], &["het", "ht"]);
        check("[z-x]", &["y"], &["a"]);
        check(r"a\*[\]]", &["a*]"], &["ab]"]);
        check("a[bc", &["ab"], &["a[bc"]);
        check(r"a\", &[r"a\"], &["a"]);
    }

    #[test]
    fn many_stars_do_not_take_exponential_time() {
        check(&("a*".repeat(200) + "b"), &[], &[&"a".repeat(2000)]);
        check(&"*?".repeat(1000), &[&"a".repeat(2000)], &[]);
        check(&"*?".repeat(1001), &[], &[&"a".repeat(2000)]);
    }
}
