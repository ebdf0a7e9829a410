//! A port on a server that lets its client set the line (RFC 2217).

use std::collections::{BTreeMap, VecDeque};
use std::io::Read;
use std::time::Duration;

use super::telnet::{self, DO, DONT, Decoder, Event, IAC, WILL, WONT};
use super::{Address, Deadline, Line, LinkError, Signal, Transport};

const BINARY: u8 = 0;
const SUPPRESS_GO_AHEAD: u8 = 3;
const COM_PORT: u8 = 44;

const SET_BAUDRATE: u8 = 1;
const SET_DATASIZE: u8 = 2;
const SET_PARITY: u8 = 3;
const SET_STOPSIZE: u8 = 4;
const SET_CONTROL: u8 = 5;
const PURGE_DATA: u8 = 12;
const BOTH_BUFFERS: u8 = 3;
/// The server answers a command under its number plus this.
const ANSWER: u8 = 100;

/// The most input that is kept while the server's answer is awaited.
const BACKLOG: usize = 1 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Asked,
    On,
    Off,
}

pub(super) struct Rfc2217<T> {
    tcp: T,
    decoder: Decoder,
    data: VecDeque<u8>,
    /// By our verb of assent, and the option.
    options: BTreeMap<(u8, u8), State>,
    /// The last answer to each command.
    answers: BTreeMap<u8, Vec<u8>>,
    timeout: Duration,
    ignore_control: bool,
}

impl<T: Transport> Rfc2217<T> {
    pub fn open(tcp: T, address: &Address, line: Line) -> Result<Self, LinkError> {
        let mut port = Rfc2217 {
            tcp,
            decoder: Decoder::default(),
            data: VecDeque::new(),
            options: BTreeMap::new(),
            answers: BTreeMap::new(),
            timeout: address.timeout,
            ignore_control: address.ignore_control,
        };
        port.negotiate()?;
        port.configure(line)?;
        Ok(port)
    }

    fn negotiate(&mut self) -> Result<(), LinkError> {
        let needed = [(WILL, COM_PORT), (WILL, BINARY), (DO, BINARY)];
        self.options.extend(needed.map(|key| (key, State::Asked)));
        let offers = needed.map(|(verb, option)| [IAC, verb, option]);
        self.tcp.write(offers.as_flattened(), Deadline::after(self.timeout))?;
        self.wait_until(|port| port.options.values().all(|&state| state != State::Asked))?;
        match needed.iter().find(|key| self.options.get(key) != Some(&State::On)) {
            Some((_, COM_PORT)) => Err(LinkError::NotRfc2217),
            Some(_) => Err(LinkError::Server("it refuses telnet's binary mode".into())),
            None => Ok(()),
        }
    }

    fn configure(&mut self, line: Line) -> Result<(), LinkError> {
        let baud = self.ask("the baud rate", SET_BAUDRATE, &line.baud.to_be_bytes())?;
        let actual = baud.first_chunk().map_or(0, |&bytes| u32::from_be_bytes(bytes));
        line.check_baud(actual)?;
        let parity = if line.even_parity { ("even parity", 3) } else { ("no parity", 1) };
        for (command, (name, value)) in [
            (SET_DATASIZE, ("8 data bits", 8)),
            (SET_PARITY, parity),
            (SET_STOPSIZE, ("1 stop bit", 1)),
        ] {
            if self.ask(name, command, &[value])? != [value] {
                return Err(LinkError::Server(format!("it refuses the setting of {name}")));
            }
        }
        let flow = if line.xon_xoff { 2 } else { 1 };
        if self.control(flow)?.is_some_and(|answer| answer != [flow]) && !self.ignore_control {
            return Err(LinkError::Server("it refuses the setting of flow control".into()));
        }
        // Whatever came so far is a banner, or was received at another rate.
        self.data.clear();
        self.send(PURGE_DATA, &[BOTH_BUFFERS])?;
        self.catch_up()
    }

    fn send(&mut self, command: u8, value: &[u8]) -> Result<(), LinkError> {
        self.answers.remove(&command);
        let request = telnet::subnegotiation(&[&[COM_PORT, command], value].concat());
        self.tcp.write(&request, Deadline::after(self.timeout))
    }

    fn ask(&mut self, name: &str, command: u8, value: &[u8]) -> Result<Vec<u8>, LinkError> {
        self.send(command, value)?;
        self.wait_until(|port| port.answers.contains_key(&command))?;
        let silence = || LinkError::Server(format!("it does not confirm {name}"));
        self.answers.remove(&command).ok_or_else(silence)
    }

    /// Waits until the server has dealt with all so far, by a query that changes nothing.
    fn catch_up(&mut self) -> Result<(), LinkError> {
        self.ask("the baud rate", SET_BAUDRATE, &[0; 4]).map(drop)
    }

    /// ser2net gives no answer about a line that its port lacks.
    fn control(&mut self, value: u8) -> Result<Option<Vec<u8>>, LinkError> {
        self.send(SET_CONTROL, &[value])?;
        self.catch_up()?;
        Ok(self.answers.remove(&SET_CONTROL))
    }

    /// Also returns when the time is up.
    fn wait_until(&mut self, done: impl Fn(&Self) -> bool) -> Result<(), LinkError> {
        let deadline = Deadline::after(self.timeout);
        while !done(self) && !deadline.has_passed() && self.data.len() < BACKLOG {
            self.gather(deadline)?;
        }
        Ok(())
    }

    fn gather(&mut self, deadline: Deadline) -> Result<(), LinkError> {
        let (mut buffer, mut replies) = ([0; 4096], Vec::new());
        let count = self.tcp.read(&mut buffer, deadline)?;
        for &byte in &buffer[..count] {
            match self.decoder.feed(byte) {
                Some(Event::Data(byte)) => self.data.push_back(byte),
                Some(Event::Negotiation(verb, option)) => {
                    replies.extend(self.reply(verb, option).into_iter().flatten());
                }
                Some(Event::Subnegotiation(body)) => {
                    if let [COM_PORT, command @ ANSWER..=u8::MAX, value @ ..] = &body[..] {
                        self.answers.insert(command - ANSWER, value.into());
                    }
                }
                None => {}
            }
        }
        self.tcp.write(&replies, Deadline::after(self.timeout))
    }

    /// Only a request for a change is answered, or the two sides would never stop.
    fn reply(&mut self, verb: u8, option: u8) -> Option<[u8; 3]> {
        let (yes, no) = if matches!(verb, DO | DONT) { (WILL, WONT) } else { (DO, DONT) };
        let wanted = matches!(verb, DO | WILL);
        if !matches!(option, BINARY | SUPPRESS_GO_AHEAD | COM_PORT) {
            return wanted.then_some([IAC, no, option]);
        }
        let state = if wanted { State::On } else { State::Off };
        let before = self.options.insert((yes, option), state).unwrap_or(State::Off);
        (before != State::Asked && before != state).then_some([
            IAC,
            if wanted { yes } else { no },
            option,
        ])
    }
}

impl<T: Transport> Transport for Rfc2217<T> {
    fn read(&mut self, buffer: &mut [u8], deadline: Deadline) -> Result<usize, LinkError> {
        while self.data.is_empty() {
            self.gather(deadline)?;
            if deadline.has_passed() {
                break;
            }
        }
        Ok(self.data.read(buffer).unwrap_or(0))
    }

    fn write(&mut self, bytes: &[u8], deadline: Deadline) -> Result<(), LinkError> {
        self.tcp.write(&telnet::escape(bytes), deadline)
    }

    fn signal(&mut self, signal: Signal, asserted: bool) -> Result<bool, LinkError> {
        let on = match signal {
            Signal::Break => 5,
            Signal::Dtr => 8,
            Signal::Rts => 11,
        };
        // The answer's value is not compared: ser2net answers "break off" with "break on".
        Ok(self.control(on + u8::from(!asserted))?.is_some() || self.ignore_control)
    }
}
