//! `cjson.decode`.

use super::ARRAY_MARK;
use super::settings::{DECODE_DEPTH, DECODE_INVALID, DECODE_MARKS_ARRAYS};
use crate::scripting::libs::MAX_DEPTH;
use crate::scripting::vm::{Lua, LuaError, Result, Value};

pub fn decode(lua: &mut Lua) -> Result {
    let json = lua.string_argument(1)?.to_vec();
    if json.len() >= 2 && json[..2].contains(&0) {
        return Err(LuaError::message("JSON parser does not support UTF-16 or UTF-32"));
    }
    let mut array_metatable = None;
    if DECODE_MARKS_ARRAYS.get(lua) == 1 {
        lua.push_single(ARRAY_MARK, Value::Boolean(true));
        array_metatable = Some(lua.top());
    }
    let mut decoder = Decoder {
        json: &json,
        offset: 0,
        token_start: 0,
        string: Vec::new(),
        max_depth: DECODE_DEPTH.get(lua).min(MAX_DEPTH),
        is_lenient: DECODE_INVALID.get(lua) == 1,
        array_metatable,
    };
    let first = decoder.token();
    decoder.value(lua, first, 1)?;
    match decoder.token() {
        Token::End => Ok(1),
        token => Err(decoder.unexpected(token, "the end")),
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Token {
    /// One of `{}[]:,`.
    Punctuation(u8),
    /// A string, whose bytes are in `Decoder::string`.
    String,
    /// A number, a boolean or null.
    Scalar(Value<'static>),
    End,
    Invalid(&'static str),
}

struct Decoder<'a> {
    json: &'a [u8],
    /// The offset of the next byte to read.
    offset: usize,
    /// The offset that an error reports.
    token_start: usize,
    /// The last string token, with its escapes decoded.
    string: Vec<u8>,
    max_depth: usize,
    /// Whether to accept any number that C does, such as `+1`, `0x1f` and `inf`.
    is_lenient: bool,
    /// The stack index of the metatable that arrays get, if they get one.
    array_metatable: Option<i32>,
}

impl Decoder<'_> {
    /// Pushes the value that starts with `token`.
    fn value(&mut self, lua: &mut Lua, token: Token, depth: usize) -> Result<()> {
        match token {
            Token::String => lua.push(Value::String(&self.string)),
            Token::Scalar(value) => lua.push(value),
            Token::Punctuation(b'[' | b'{') if depth > self.max_depth || !lua.has_room(3) => {
                return Err(LuaError::Message(format!(
                    "Found too many nested data structures ({depth}) at character {}",
                    self.offset
                )));
            }
            Token::Punctuation(b'[') => self.table(lua, b']', depth + 1)?,
            Token::Punctuation(b'{') => self.table(lua, b'}', depth + 1)?,
            _ => return Err(self.unexpected(token, "value")),
        }
        Ok(())
    }

    /// Pushes the array or object that ends with `closer`.
    fn table(&mut self, lua: &mut Lua, closer: u8, depth: usize) -> Result<()> {
        lua.push(Value::Table);
        if closer == b']'
            && let Some(metatable) = self.array_metatable
        {
            lua.push_copy(metatable);
            lua.set_metatable(-2);
        }
        let mut token = self.token();
        if token == Token::Punctuation(closer) {
            return Ok(());
        }
        for number in 1.. {
            lua.check_memory(0)?;
            lua.count_value()?;
            if closer == b']' {
                self.value(lua, token, depth)?;
                lua.set_item(-2, number);
            } else {
                self.member(lua, token, depth)?;
            }
            match self.token() {
                Token::Punctuation(b',') => token = self.token(),
                Token::Punctuation(byte) if byte == closer => break,
                other if closer == b']' => return Err(self.unexpected(other, "comma or array end")),
                other => return Err(self.unexpected(other, "comma or object end")),
            }
        }
        Ok(())
    }

    /// Adds an object's member to the table on top.
    fn member(&mut self, lua: &mut Lua, key: Token, depth: usize) -> Result<()> {
        if key != Token::String {
            return Err(self.unexpected(key, "object key string"));
        }
        lua.push(Value::String(&self.string));
        let token = match self.token() {
            Token::Punctuation(b':') => self.token(),
            other => return Err(self.unexpected(other, "colon")),
        };
        self.value(lua, token, depth)?;
        lua.set_pair(-3);
        Ok(())
    }

    fn token(&mut self) -> Token {
        self.skip_while(|byte| b" \t\r\n".contains(&byte));
        self.token_start = self.offset;
        match self.peek() {
            0 => Token::End,
            byte @ (b'{' | b'}' | b'[' | b']' | b':' | b',') => {
                self.offset += 1;
                Token::Punctuation(byte)
            }
            b'"' => match self.string() {
                Ok(()) => Token::String,
                Err(reason) => Token::Invalid(reason),
            },
            _ if self.skip(b"true") => Token::Scalar(Value::Boolean(true)),
            _ if self.skip(b"false") => Token::Scalar(Value::Boolean(false)),
            _ if self.skip(b"null") => Token::Scalar(Value::Null),
            first => match self.number() {
                Some(number) => Token::Scalar(Value::Number(number)),
                None if matches!(first, b'-' | b'0'..=b'9') => Token::Invalid("invalid number"),
                None if first == b'+' && self.is_lenient => Token::Invalid("invalid number"),
                None => Token::Invalid("invalid token"),
            },
        }
    }

    fn number(&mut self) -> Option<f64> {
        let sign = if self.skip(b"-") { -1.0 } else { 1.0 };
        let has_plus = sign > 0.0 && self.skip(b"+");
        let start = self.offset;
        let json = self.json;
        let starts_with = |word: &str| {
            json[start..]
                .get(..word.len())
                .is_some_and(|it| it.eq_ignore_ascii_case(word.as_bytes()))
        };
        let word = ["infinity", "inf", "nan"].into_iter().find(|word| starts_with(word));
        let is_hex = starts_with("0x") && json.get(start + 2).is_some_and(u8::is_ascii_hexdigit);
        let is_padded = matches!(json[start..], [b'0', b'0'..=b'9', ..]);
        if !self.is_lenient && (has_plus || word.is_some() || is_hex || is_padded) {
            return None;
        }
        if let Some(word) = word {
            self.offset += word.len();
        } else if is_hex {
            self.offset += 2;
            self.skip_while(|byte| byte.is_ascii_hexdigit());
            return crate::util::number::parse_double(&json[start..self.offset])
                .map(|number| sign * number);
        } else if self.peek().is_ascii_digit() || (self.peek() == b'.' && start > self.token_start)
        {
            self.skip_decimal();
        }
        str::from_utf8(&json[start..self.offset])
            .ok()?
            .parse()
            .ok()
            .map(|number: f64| sign * number)
    }

    fn skip_decimal(&mut self) {
        self.skip_while(|byte| byte.is_ascii_digit());
        self.skip(b".");
        self.skip_while(|byte| byte.is_ascii_digit());
        if let [b'e' | b'E', b'0'..=b'9', ..] | [b'e' | b'E', b'+' | b'-', b'0'..=b'9', ..] =
            self.json[self.offset..]
        {
            self.offset += 2;
            self.skip_while(|byte| byte.is_ascii_digit());
        }
    }

    /// Reads a string into `self.string`. An error is reported at its own offset, and not at the
    /// string's start.
    fn string(&mut self) -> std::result::Result<(), &'static str> {
        let opened_at = self.offset;
        self.string.clear();
        self.offset += 1;
        loop {
            let start = self.offset;
            self.skip_while(|byte| !matches!(byte, 0 | b'"' | b'\\'));
            self.string.extend_from_slice(&self.json[start..self.offset]);
            self.token_start = self.offset;
            match self.json[self.offset..] {
                [b'"', ..] => break,
                [b'\\', b'u', ..] => {
                    let character = self.unicode_escape().ok_or("invalid unicode escape code")?;
                    self.string.extend(character.encode_utf8(&mut [0; 4]).as_bytes());
                }
                [b'\\', ..] => {
                    let byte = match self.json.get(self.offset + 1) {
                        Some(&byte @ (b'"' | b'\\' | b'/')) => byte,
                        Some(b'b') => 0x08,
                        Some(b't') => b'\t',
                        Some(b'n') => b'\n',
                        Some(b'f') => 0x0c,
                        Some(b'r') => b'\r',
                        _ => return Err("invalid escape code"),
                    };
                    self.string.push(byte);
                    self.offset += 2;
                }
                _ => return Err("unexpected end of string"),
            }
        }
        self.token_start = opened_at;
        self.offset += 1;
        Ok(())
    }

    /// Reads a `\uXXXX` escape, or the two of a surrogate pair.
    fn unicode_escape(&mut self) -> Option<char> {
        let units = std::iter::from_fn(|| {
            if !self.skip(b"\\u") {
                return None;
            }
            let digits = self.json.get(self.offset..self.offset + 4)?;
            self.offset += 4;
            let step = |high: u16, &digit| Some(high << 4 | char::from(digit).to_digit(16)? as u16);
            digits.iter().try_fold(0, step)
        });
        char::decode_utf16(units).next()?.ok()
    }

    /// Returns the next byte, or 0 at the end.
    fn peek(&self) -> u8 {
        self.json.get(self.offset).copied().unwrap_or(0)
    }

    /// Consumes `text` if it comes next, and returns whether it did.
    fn skip(&mut self, text: &[u8]) -> bool {
        let is_next = self.json[self.offset..].starts_with(text);
        if is_next {
            self.offset += text.len();
        }
        is_next
    }

    fn skip_while(&mut self, wanted: impl Fn(u8) -> bool) {
        self.offset += self.json[self.offset..].iter().take_while(|&&byte| wanted(byte)).count();
    }

    fn unexpected(&self, token: Token, expected: &str) -> LuaError {
        let found = match token {
            Token::Punctuation(b'{') => "T_OBJ_BEGIN",
            Token::Punctuation(b'}') => "T_OBJ_END",
            Token::Punctuation(b'[') => "T_ARR_BEGIN",
            Token::Punctuation(b']') => "T_ARR_END",
            Token::Punctuation(b':') => "T_COLON",
            Token::Punctuation(_) => "T_COMMA",
            Token::String => "T_STRING",
            Token::Scalar(Value::Number(_)) => "T_NUMBER",
            Token::Scalar(Value::Boolean(_)) => "T_BOOLEAN",
            Token::Scalar(_) => "T_NULL",
            Token::End => "T_END",
            Token::Invalid(reason) => reason,
        };
        let position = self.token_start + 1;
        LuaError::Message(format!("Expected {expected} but found {found} at character {position}"))
    }
}
