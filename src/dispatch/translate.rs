//! Newer servers replicate some of 7.2's commands as commands that 7.2 lacks.

use crate::resp::{Args, Error, OwnedArgs, Parse, Result};
use crate::util::paged_bytes::PagedBytes;

/// The same change in 7.2's words, if `args` need translating.
pub fn translate(args: Args<'_>) -> Result<Option<OwnedArgs>> {
    args.is(0, "HSETEX").then(|| hsetex(args)).transpose()
}

/// `HSETEX key [FNX | FXX] [KEEPTTL] FIELDS count <field value>...`, which is how Redis 8 sends
/// HINCRBYFLOAT. It was sent only if its condition held.
fn hsetex(args: Args<'_>) -> Result<OwnedArgs> {
    let is_harmless = |at: &usize| ["FNX", "FXX", "KEEPTTL"].iter().any(|word| args.is(*at, word));
    let at = 2 + (2..args.len()).take_while(is_harmless).count();
    if !args.is(at, "FIELDS") {
        return Err(Error::new("the fields of a hash cannot expire here"));
    }
    let pairs = args.from(at + 2);
    if args.integer(at + 1)?.checked_mul(2) != Some(pairs.len() as i64) {
        return Err(Error::Syntax);
    }
    let mut hset = OwnedArgs::default();
    [PagedBytes::Flat(b"HSET"), args.paged(1)].into_iter().for_each(|word| hset.push(word));
    (0..pairs.len()).for_each(|position| hset.push(pairs.paged(position)));
    Ok(hset)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn translated(request: &str) -> String {
        let mut args = OwnedArgs::default();
        request.split(' ').for_each(|word| args.push(PagedBytes::Flat(word.as_bytes())));
        match translate(args.args()) {
            Ok(None) => request.into(),
            Ok(Some(new)) => {
                String::from_utf8(new.args().iter().collect::<Vec<_>>().join(&b' ')).unwrap()
            }
            Err(error) => error.to_string(),
        }
    }

    #[test]
    fn hsetex_is_hset_unless_a_field_is_to_expire() {
        assert_eq!(translated("HSETEX h KEEPTTL FIELDS 1 f 1.5"), "HSET h f 1.5");
        assert_eq!(translated("hsetex h fnx fields 2 a 1 b 2"), "HSET h a 1 b 2");
        assert_eq!(
            translated("HSETEX h PXAT 9 FIELDS 1 f 1"),
            "ERR the fields of a hash cannot expire here"
        );
        for short in ["HSETEX", "HSETEX h FIELDS", "HSETEX h FIELDS 2 f 1"] {
            assert!(translated(short).starts_with("ERR"), "{short}");
        }
    }
}
