//! Translates replayed commands that Redis 7.2 lacks. Newer servers propagate some of 7.2's
//! commands in such forms.

use crate::resp::{Args, Error, OwnedArgs, Parse, Result};
use crate::util::paged_bytes::PagedBytes;

/// Returns the same change as a command of Redis 7.2, or `None` if `args` needs no translation.
pub fn translate(args: Args<'_>) -> Result<Option<OwnedArgs>> {
    if args.is(0, "HSETEX") { Ok(Some(hsetex(args)?)) } else { Ok(None) }
}

/// Translates `HSETEX key [FNX | FXX] [KEEPTTL] FIELDS count <field value>...` to HSET. Redis 8
/// propagates HINCRBYFLOAT in this form. FNX and FXX can be ignored, since the command is sent only
/// if its condition held.
fn hsetex(args: Args<'_>) -> Result<OwnedArgs> {
    let mut fields_at = 2;
    while ["FNX", "FXX", "KEEPTTL"].iter().any(|option| args.is(fields_at, option)) {
        fields_at += 1;
    }
    if !args.is(fields_at, "FIELDS") {
        return Err(Error::new("the fields of a hash cannot expire here"));
    }
    let pairs = args.from(fields_at + 2);
    if args.integer(fields_at + 1)?.checked_mul(2) != Some(pairs.len() as i64) {
        return Err(Error::Syntax);
    }
    let mut hset = OwnedArgs::default();
    hset.push(PagedBytes::Flat(b"HSET"));
    hset.push(args.paged(1));
    for position in 0..pairs.len() {
        hset.push(pairs.paged(position));
    }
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
