//! An event store in the standard library's types. Two threads parse lines into trees. Two others
//! keep the latest events of each session, and render those that they evict.
//!
//! Prints the seconds, the peak MiB, the MiB left after all is freed and the process has idled, and
//! a checksum.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::time::{Duration, Instant};
use std::{fs, mem, thread};

#[cfg(feature = "poolalloc")]
#[global_allocator]
static A: poolalloc::PoolAlloc = poolalloc::PoolAlloc;

const PARSERS: u64 = 2;
const STORES: usize = 2;
const EVENTS_PER_PARSER: usize = 400_000;
const SESSIONS: u64 = 25_000;
const EVENTS_PER_SESSION: usize = 4;
const EVENTS_PER_MESSAGE: usize = 64;
const IDLE: Duration = Duration::from_secs(6);

enum Value {
    Text(String),
    List(Vec<Value>),
    Map(BTreeMap<String, Value>),
}

type Message = Vec<(u64, Value)>;

struct Random(u64);

impl Random {
    fn below(&mut self, end: u64) -> u64 {
        self.0 = self.0.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (self.0 >> 33) % end
    }
}

fn make_line(random: &mut Random) -> String {
    let tags: Vec<_> =
        (0..2 + random.below(6)).map(|_| format!("t{}", random.below(999))).collect();
    let body = "lorem ipsum ".repeat(1 << random.below(6));
    let (user, item) = (random.below(1_000_000), random.below(50_000));
    format!("user=u{user};path=/shop/items/{item};tags={};body={body}", tags.join(","))
}

fn parse(text: &str) -> Value {
    if text.contains('=') {
        let fields = text.split(';').filter_map(|field| field.split_once('='));
        Value::Map(fields.map(|(key, value)| (key.to_owned(), parse(value))).collect())
    } else if text.contains(',') {
        Value::List(text.split(',').map(parse).collect())
    } else {
        Value::Text(text.to_owned())
    }
}

fn render(value: &Value) -> String {
    match value {
        Value::Text(text) => format!("\"{text}\""),
        Value::List(items) => {
            format!("[{}]", items.iter().map(render).collect::<Vec<_>>().join(","))
        }
        Value::Map(fields) => {
            let field = |(key, value)| format!("\"{key}\":{}", render(value));
            format!("{{{}}}", fields.iter().map(field).collect::<Vec<_>>().join(","))
        }
    }
}

fn run_parser(seed: u64, stores: Vec<SyncSender<Message>>) {
    let mut random = Random(seed);
    let mut pending: [Message; STORES] = Default::default();
    for _ in 0..EVENTS_PER_PARSER {
        let session = random.below(SESSIONS);
        let store = session as usize % STORES;
        pending[store].push((session, parse(&make_line(&mut random))));
        if pending[store].len() == EVENTS_PER_MESSAGE {
            stores[store].send(mem::take(&mut pending[store])).unwrap();
        }
    }
    for (store, rest) in stores.iter().zip(pending) {
        store.send(rest).unwrap();
    }
}

/// Returns the bytes rendered, which do not depend on the order of the events.
fn run_store(messages: Receiver<Message>) -> usize {
    let mut sessions: HashMap<u64, VecDeque<Value>> = HashMap::new();
    let mut rendered = 0;
    for (session, event) in messages.into_iter().flatten() {
        let events = sessions.entry(session).or_default();
        if events.len() == EVENTS_PER_SESSION {
            rendered += events.pop_front().map_or(0, |oldest| render(&oldest).len());
        }
        events.push_back(event);
    }
    rendered + sessions.into_values().flatten().map(|event| render(&event).len()).sum::<usize>()
}

fn status_mib(field: &str) -> f64 {
    let status = fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix(field)).unwrap();
    line.trim().trim_end_matches(" kB").parse::<f64>().unwrap() / 1024.0
}

fn main() {
    let start = Instant::now();
    let (senders, receivers): (Vec<_>, Vec<_>) =
        (0..STORES).map(|_| mpsc::sync_channel(16)).unzip();
    let stores: Vec<_> = receivers.into_iter().map(|r| thread::spawn(|| run_store(r))).collect();
    for seed in 1..=PARSERS {
        let senders = senders.clone();
        thread::spawn(move || run_parser(seed, senders));
    }
    drop(senders);
    let checksum: usize = stores.into_iter().map(|store| store.join().unwrap()).sum();
    let seconds = start.elapsed().as_secs_f64();

    thread::sleep(IDLE);
    println!("{seconds:.3} {:.1} {:.1} {checksum}", status_mib("VmHWM:"), status_mib("VmRSS:"));
}
