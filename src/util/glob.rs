//! Redis's glob patterns: `*`, `?`, `[a-z]`, `[^a]` and `\` escapes, over bytes.

/// As in Redis, a pattern that needs more runs of stars than this matches nothing.
const MAX_STARS: usize = 1000;

/// Returns whether `pattern` matches all of `text`. At worst the time is proportional to the
/// product of their lengths.
pub fn matches(pattern: &[u8], text: &[u8]) -> bool {
    let mut pattern_left = pattern;
    let mut text_left = text;
    // The pattern and text to resume from after a mismatch. Only the latest star ever needs to
    // take more text.
    let mut after_star: Option<(&[u8], &[u8])> = None;
    let mut stars = 0;
    while let [byte, text_rest @ ..] = text_left {
        if let [b'*', pattern_rest @ ..] = pattern_left {
            if pattern_rest.is_empty() {
                return true;
            }
            if pattern_rest[0] != b'*' {
                stars += 1;
            }
            if stars > MAX_STARS {
                return false;
            }
            pattern_left = pattern_rest;
            after_star = Some((pattern_left, text_rest));
        } else if let Some(pattern_rest) = match_byte(pattern_left, *byte) {
            pattern_left = pattern_rest;
            text_left = text_rest;
        } else if let Some(resume) = after_star {
            (pattern_left, text_left) = resume;
            after_star = Some((pattern_left, text_left.get(1..).unwrap_or_default()));
        } else {
            return false;
        }
    }
    // As in Redis, `*` matches the empty text but `**` does not.
    pattern_left.iter().all(|&byte| byte == b'*') && (!text.is_empty() || pattern.len() <= 1)
}

/// Returns the rest of the pattern, if its first element matches `byte`.
fn match_byte(pattern: &[u8], byte: u8) -> Option<&[u8]> {
    match pattern {
        [] => None,
        [b'?', rest @ ..] => Some(rest),
        [b'[', b'^', class @ ..] => {
            let (is_listed, rest) = match_class(class, byte);
            (!is_listed).then_some(rest)
        }
        [b'[', class @ ..] => {
            let (is_listed, rest) = match_class(class, byte);
            is_listed.then_some(rest)
        }
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (*literal == byte).then_some(rest),
    }
}

/// Returns whether a class such as `a-z]` lists `byte`, and the pattern after the class. An
/// unclosed class runs to the end.
fn match_class(mut class: &[u8], byte: u8) -> (bool, &[u8]) {
    let mut is_listed = false;
    loop {
        let (from, to, rest) = match class {
            [] => return (is_listed, class),
            [b'\\', literal, rest @ ..] => (literal, literal, rest),
            [b']', rest @ ..] => return (is_listed, rest),
            [from, b'-', to, rest @ ..] => (from, to, rest),
            [literal, rest @ ..] => (literal, literal, rest),
        };
        is_listed |= (from.min(to)..=from.max(to)).contains(&&byte);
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
