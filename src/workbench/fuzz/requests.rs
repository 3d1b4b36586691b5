//! Fuzzes the request parser, which must give the same requests however its input is cut.

use super::Seeds;
use crate::resp::{Arg, Limits, ProtocolError, QueryBuffer, RespBuf};

/// A byte that is expanded to a third of the longest argument that is not paged. An input may have
/// a dozen of them.
const FILLER: u8 = 0xfe;
const FILLER_BYTES: usize = 11_000;
const LIMITS: Limits = Limits { argument_bytes: 100_000, buffered_bytes: usize::MAX };

type Parsed = (Vec<Vec<Vec<u8>>>, Option<ProtocolError>);

pub fn parse(input: &[u8]) -> bool {
    if memchr::memchr_iter(FILLER, input).count() > 12 {
        return false;
    }
    let whole = read([expand(input)], true);
    for piece_bytes in [1, 7] {
        let cut = read(input.chunks(piece_bytes).map(expand), true);
        // As in Redis, a line is too long only while its end has not arrived.
        use ProtocolError::{CountTooLong, InlineTooLong, LengthTooLong};
        assert!(
            cut == whole || matches!(cut.1, Some(CountTooLong | InlineTooLong | LengthTooLong))
        );
    }
    assert!(whole.0.starts_with(&read(input.chunks(50).map(expand), false).0));
    let again = read(whole.0.iter().map(|words| encode(words)), true);
    assert!(again.0 == whole.0 || again.1 == Some(ProtocolError::ArgumentTooLong));
    whole.1.is_none() && !whole.0.is_empty()
}

pub fn seeds() -> Seeds {
    vec![
        [encode(&["SET", "key", ""]), encode(&["GET", "key"])].concat(),
        b"SET \"a\\x41\\n\" 'b\\'c'\r\n\r\nPING\n*0\r\n*-1\r\n".into(),
        b"*3\r\n$3\r\nSET\r\n$33000\r\n\xfe\xfe\xfe\r\n$11000\r\n\xfe\r\nECHO \xfe\xfe\xfe\n"
            .into(),
    ]
}

pub fn encode(words: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut buffer = RespBuf::default();
    buffer.push_command(&words.iter().map(|word| Arg::from(word.as_ref())).collect::<Vec<_>>());
    buffer.slices().collect::<Vec<_>>().concat()
}

fn expand(input: &[u8]) -> Vec<u8> {
    input.split(|&byte| byte == FILLER).collect::<Vec<_>>().join(&[b'x'; FILLER_BYTES][..])
}

fn read(pieces: impl IntoIterator<Item = Vec<u8>>, is_authenticated: bool) -> Parsed {
    let parse =
        if is_authenticated { QueryBuffer::parse } else { QueryBuffer::parse_unauthenticated };
    let mut query_buffer = QueryBuffer::default();
    let mut requests = Vec::new();
    for mut piece in pieces {
        while !piece.is_empty() || query_buffer.is_held_back() {
            query_buffer.room().0.append(&mut piece);
            let parsed = parse(&mut query_buffer, LIMITS);
            let words = |number| query_buffer.request(number).iter().map(Vec::from).collect();
            requests.extend((0..query_buffer.request_count()).map(words));
            query_buffer.consume(query_buffer.request_count());
            if parsed.is_err() {
                return (requests, parsed.err());
            }
        }
    }
    (requests, None)
}
