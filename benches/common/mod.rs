//! What the benchmarks on large values share: requests of any size, and replies that are not kept.

use std::borrow::Cow;
use std::io::{self, BufRead, BufReader, Write};
use std::net::TcpStream;
use std::ops::Range;

use crate::support::Client;

/// The most that is sent or read at once. The kernel's copying of more would hold up the probes.
const PIECE_BYTES: usize = 64 * 1024;

/// Encoded arguments, without the header of a request.
#[derive(Clone, Default)]
pub struct Arguments {
    count: usize,
    bytes: Vec<u8>,
}

impl Arguments {
    /// Repeats the words of `template` for each of `numbers`. In it `#` stands for the number, `@`
    /// for the number with twelve digits, and `^` for six random digits.
    pub fn repeat(template: &str, numbers: Range<u64>) -> Arguments {
        let mut random = fastrand::Rng::with_seed(numbers.start);
        let mut arguments = Arguments::default();
        let mut word = Vec::new();
        for number in numbers {
            for pattern in template.split(' ') {
                word.clear();
                for byte in pattern.bytes() {
                    _ = match byte {
                        b'#' => write!(word, "{number}"),
                        b'@' => write!(word, "{number:012}"),
                        b'^' => write!(word, "{:06}", random.u32(..1_000_000)),
                        _ => word.write_all(&[byte]),
                    };
                }
                arguments.push(&word);
            }
        }
        arguments
    }

    fn push(&mut self, word: &[u8]) {
        self.count += 1;
        _ = write!(self.bytes, "${}\r\n", word.len());
        self.bytes.extend_from_slice(word);
        self.bytes.extend_from_slice(b"\r\n");
    }
}

/// A request that borrows its large parts, so that many clients can share them.
#[derive(Default)]
pub struct Request<'a> {
    count: usize,
    parts: Vec<Cow<'a, [u8]>>,
}

impl<'a> Request<'a> {
    /// Makes a request of the words of `text`.
    pub fn of(text: &str) -> Request<'a> {
        let mut request = Request::default();
        for word in text.split(' ') {
            request.push(word.as_bytes().to_vec());
        }
        request
    }

    pub fn push(&mut self, argument: impl Into<Cow<'a, [u8]>>) {
        let argument = argument.into();
        self.count += 1;
        self.parts.push(format!("${}\r\n", argument.len()).into_bytes().into());
        self.parts.push(argument);
        self.parts.push(b"\r\n".into());
    }

    pub fn extend(&mut self, arguments: &'a Arguments) {
        self.count += arguments.count;
        self.parts.push(Cow::Borrowed(&arguments.bytes));
    }
}

/// A RESP2 connection that parses replies only to find their ends and their errors.
pub struct Connection {
    stream: BufReader<TcpStream>,
    line: Vec<u8>,
}

impl Connection {
    pub fn new(client: &Client) -> io::Result<Connection> {
        let stream = BufReader::with_capacity(PIECE_BYTES, client.socket().try_clone()?);
        Ok(Connection { stream, line: Vec::new() })
    }

    /// Sends the requests as one pipeline.
    pub fn send(&mut self, requests: &[Request]) -> io::Result<()> {
        let mut output = io::BufWriter::with_capacity(PIECE_BYTES, self.stream.get_ref());
        for request in requests {
            write!(output, "*{}\r\n", request.count)?;
            for piece in request.parts.iter().flat_map(|part| part.chunks(PIECE_BYTES)) {
                output.write_all(piece)?;
            }
        }
        output.flush()
    }

    /// Runs a pipeline of requests, which must all succeed.
    pub fn run(&mut self, requests: &[Request]) {
        self.send(requests).expect("the requests are sent");
        for _ in requests {
            self.skip_reply(|error| panic!("a request failed: {error}")).expect("a reply arrives");
        }
    }

    /// Reads one reply, and passes each error in it to `on_error`.
    pub fn skip_reply(&mut self, mut on_error: impl FnMut(&str)) -> io::Result<()> {
        let mut missing = 1;
        while missing > 0 {
            missing -= 1;
            match self.read_line()? {
                (b'-', _) => on_error(String::from_utf8_lossy(&self.line[1..]).trim_end()),
                (b'*', count @ 0..) => missing += count,
                (b'$', length @ 0..) => self.skip_bytes(length as usize + 2)?,
                _ => {}
            }
        }
        Ok(())
    }

    /// Reads a line, and returns its first byte and the number after that, or else 0.
    fn read_line(&mut self) -> io::Result<(u8, i64)> {
        self.line.clear();
        self.stream.read_until(b'\n', &mut self.line)?;
        let [kind, text @ .., b'\r', b'\n'] = &self.line[..] else {
            return Err(io::ErrorKind::UnexpectedEof.into());
        };
        let number = str::from_utf8(text).ok().and_then(|text| text.parse().ok());
        Ok((*kind, number.unwrap_or(0)))
    }

    fn skip_bytes(&mut self, mut count: usize) -> io::Result<()> {
        while count > 0 {
            let skipped = self.stream.fill_buf()?.len().min(count);
            if skipped == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            self.stream.consume(skipped);
            count -= skipped;
        }
        Ok(())
    }
}

/// Returns bytes that do not compress.
pub fn random_bytes(count: usize) -> Vec<u8> {
    let mut bytes = vec![0; count];
    fastrand::Rng::with_seed(count as u64).fill(&mut bytes);
    bytes
}
