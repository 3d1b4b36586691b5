//! `cjson.decode`.

use super::settings::{DECODE_DEPTH, DECODE_INVALID};
use crate::scripting::libs::DEEPEST;
use crate::scripting::vm::{Lua, Raise, Result, Value};

pub fn decode(lua: &mut Lua) -> Result {
    let json = lua.text_argument(1)?.to_vec();
    if json.len() >= 2 && json[..2].contains(&0) {
        return Err(Raise::text("JSON parser does not support UTF-16 or UTF-32"));
    }
    let mut decoder = Decoder {
        json: &json,
        at: 0,
        token_at: 0,
        string: Vec::new(),
        deepest: DECODE_DEPTH.get(lua).min(DEEPEST),
        is_lenient: DECODE_INVALID.get(lua) == 1,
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
    Mark(u8),
    /// Its text is in the decoder.
    String,
    Plain(Value<'static>),
    End,
    Invalid(&'static str),
}

struct Decoder<'a> {
    json: &'a [u8],
    at: usize,
    token_at: usize,
    string: Vec<u8>,
    deepest: usize,
    /// Takes any number that C does, such as `+1`, `0x1f` and `inf`.
    is_lenient: bool,
}

impl Decoder<'_> {
    /// Pushes the value that starts with `token`.
    fn value(&mut self, lua: &mut Lua, token: Token, depth: usize) -> Result<()> {
        match token {
            Token::String => lua.push(Value::String(&self.string)),
            Token::Plain(value) => lua.push(value),
            Token::Mark(b'[' | b'{') if depth > self.deepest || !lua.has_room(3) => {
                return Err(Raise::Text(format!(
                    "Found too many nested data structures ({depth}) at character {}",
                    self.at
                )));
            }
            Token::Mark(b'[') => self.table(lua, b']', depth + 1)?,
            Token::Mark(b'{') => self.table(lua, b'}', depth + 1)?,
            _ => return Err(self.unexpected(token, "value")),
        }
        Ok(())
    }

    fn table(&mut self, lua: &mut Lua, closer: u8, depth: usize) -> Result<()> {
        lua.push(Value::Table);
        let mut token = self.token();
        if token == Token::Mark(closer) {
            return Ok(());
        }
        for number in 1.. {
            lua.check_memory(0)?;
            if closer == b']' {
                self.value(lua, token, depth)?;
                lua.set_item(-2, number);
            } else {
                self.member(lua, token, depth)?;
            }
            match self.token() {
                Token::Mark(b',') => token = self.token(),
                Token::Mark(mark) if mark == closer => break,
                other if closer == b']' => return Err(self.unexpected(other, "comma or array end")),
                other => return Err(self.unexpected(other, "comma or object end")),
            }
        }
        Ok(())
    }

    fn member(&mut self, lua: &mut Lua, key: Token, depth: usize) -> Result<()> {
        if key != Token::String {
            return Err(self.unexpected(key, "object key string"));
        }
        lua.push(Value::String(&self.string));
        let token = match self.token() {
            Token::Mark(b':') => self.token(),
            other => return Err(self.unexpected(other, "colon")),
        };
        self.value(lua, token, depth)?;
        lua.set(-3);
        Ok(())
    }

    fn token(&mut self) -> Token {
        self.skip_while(|byte| b" \t\r\n".contains(&byte));
        self.token_at = self.at;
        match self.peek() {
            0 => Token::End,
            mark @ (b'{' | b'}' | b'[' | b']' | b':' | b',') => {
                self.at += 1;
                Token::Mark(mark)
            }
            b'"' => self.string().err().map_or(Token::String, Token::Invalid),
            _ if self.skip(b"true") => Token::Plain(Value::Boolean(true)),
            _ if self.skip(b"false") => Token::Plain(Value::Boolean(false)),
            _ if self.skip(b"null") => Token::Plain(Value::Null),
            first => match self.number() {
                Some(number) => Token::Plain(Value::Number(number)),
                None if matches!(first, b'-' | b'0'..=b'9') => Token::Invalid("invalid number"),
                None if first == b'+' && self.is_lenient => Token::Invalid("invalid number"),
                None => Token::Invalid("invalid token"),
            },
        }
    }

    fn number(&mut self) -> Option<f64> {
        let sign = if self.skip(b"-") { -1.0 } else { 1.0 };
        let has_plus = sign > 0.0 && self.skip(b"+");
        let (start, json) = (self.at, self.json);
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
            self.at += word.len();
        } else if is_hex {
            self.at += 2;
            self.skip_while(|byte| byte.is_ascii_hexdigit());
            return crate::util::number::parse_double(&json[start..self.at])
                .map(|number| sign * number);
        } else if self.peek().is_ascii_digit() || (self.peek() == b'.' && start > self.token_at) {
            self.skip_decimal();
        }
        str::from_utf8(&json[start..self.at]).ok()?.parse().ok().map(|number: f64| sign * number)
    }

    fn skip_decimal(&mut self) {
        self.skip_while(|byte| byte.is_ascii_digit());
        self.skip(b".");
        self.skip_while(|byte| byte.is_ascii_digit());
        if let [b'e' | b'E', b'0'..=b'9', ..] | [b'e' | b'E', b'+' | b'-', b'0'..=b'9', ..] =
            self.json[self.at..]
        {
            self.at += 2;
            self.skip_while(|byte| byte.is_ascii_digit());
        }
    }

    /// A fault is reported where it lies, not at the string's start.
    fn string(&mut self) -> std::result::Result<(), &'static str> {
        let opened_at = self.at;
        self.string.clear();
        self.at += 1;
        loop {
            let start = self.at;
            self.skip_while(|byte| !matches!(byte, 0 | b'"' | b'\\'));
            self.string.extend_from_slice(&self.json[start..self.at]);
            self.token_at = self.at;
            match self.json[self.at..] {
                [b'"', ..] => break,
                [b'\\', b'u', ..] => {
                    let character = self.unicode_escape().ok_or("invalid unicode escape code")?;
                    self.string.extend(character.encode_utf8(&mut [0; 4]).as_bytes());
                }
                [b'\\', ..] => {
                    let code = self.json.get(self.at + 1).copied().unwrap_or(0);
                    let place = memchr::memchr(code, b"\"\\/btnfr").ok_or("invalid escape code")?;
                    self.string.push(b"\"\\/\x08\t\n\x0c\r"[place]);
                    self.at += 2;
                }
                _ => return Err("unexpected end of string"),
            }
        }
        (self.token_at, self.at) = (opened_at, self.at + 1);
        Ok(())
    }

    fn unicode_escape(&mut self) -> Option<char> {
        let units = std::iter::from_fn(|| {
            self.skip(b"\\u").then_some(())?;
            let digits = self.json.get(self.at..self.at + 4)?;
            self.at += 4;
            let step = |high: u16, &digit| Some(high << 4 | char::from(digit).to_digit(16)? as u16);
            digits.iter().try_fold(0, step)
        });
        char::decode_utf16(units).next()?.ok()
    }

    /// Zero at the end.
    fn peek(&self) -> u8 {
        self.json.get(self.at).copied().unwrap_or(0)
    }

    fn skip(&mut self, text: &[u8]) -> bool {
        let is_next = self.json[self.at..].starts_with(text);
        self.at += if is_next { text.len() } else { 0 };
        is_next
    }

    fn skip_while(&mut self, wanted: impl Fn(u8) -> bool) {
        self.at += self.json[self.at..].iter().take_while(|&&byte| wanted(byte)).count();
    }

    fn unexpected(&self, token: Token, expected: &str) -> Raise {
        let found = match token {
            Token::Mark(b'{') => "T_OBJ_BEGIN",
            Token::Mark(b'}') => "T_OBJ_END",
            Token::Mark(b'[') => "T_ARR_BEGIN",
            Token::Mark(b']') => "T_ARR_END",
            Token::Mark(b':') => "T_COLON",
            Token::Mark(_) => "T_COMMA",
            Token::String => "T_STRING",
            Token::Plain(Value::Number(_)) => "T_NUMBER",
            Token::Plain(Value::Boolean(_)) => "T_BOOLEAN",
            Token::Plain(_) => "T_NULL",
            Token::End => "T_END",
            Token::Invalid(reason) => reason,
        };
        let position = self.token_at + 1;
        Raise::Text(format!("Expected {expected} but found {found} at character {position}"))
    }
}
