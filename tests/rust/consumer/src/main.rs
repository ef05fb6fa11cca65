//! A user's program. Its argument names what it does; it panics if that goes wrong.

use std::collections::HashMap;
use std::ffi::{c_char, c_int, c_void, CString};
use std::hint::black_box;
use std::sync::mpsc;
use std::time::{Duration, Instant};
use std::{env, fs, io, process, thread};

#[global_allocator]
static A: poolalloc::PoolAlloc = poolalloc::PoolAlloc;

extern "C" {
    fn prctl(option: c_int, ...) -> c_int;
    fn dlopen(path: *const c_char, flags: c_int) -> *mut c_void;
    fn dlsym(library: *mut c_void, name: *const c_char) -> Option<extern "C" fn() -> u64>;
    fn dlclose(library: *mut c_void) -> c_int;
}

/// Four threads make strings, which this one keeps and frees.
fn job() {
    let (sender, receiver) = mpsc::sync_channel(1000);
    for worker in 0..4 {
        let sender = sender.clone();
        thread::spawn(move || {
            for n in 0..50_000usize {
                sender.send(((worker, n % 5000), n.to_string().repeat(n % 40))).unwrap();
            }
        });
    }
    drop(sender);
    let kept: HashMap<_, _> = receiver.into_iter().collect();
    for ((_, key), text) in &kept {
        assert_eq!(*text, (45_000 + key).to_string().repeat(key % 40));
    }
    assert!(process::Command::new("true").status().unwrap().success());
    println!("kept {}", kept.len());
}

fn big_heap() -> Vec<Vec<u8>> {
    black_box((0..128 * 1024).map(|_| vec![1; 1024]).collect())
}

fn wait_until(what: &str, done: impl Fn() -> bool) {
    let start = Instant::now();
    while !done() {
        assert!(start.elapsed() < Duration::from_secs(60), "waited in vain until {what}");
        thread::sleep(Duration::from_millis(10));
    }
}

fn idle() {
    drop(big_heap());
    wait_until("the memory went back", || poolalloc::stats().resident < 16 << 20);
}

/// The hooks work from inside the executable.
fn confine() {
    const PR_SET_NO_NEW_PRIVS: c_int = 38;
    let threads = || fs::read_dir("/proc/self/task").unwrap().count();
    drop(big_heap());
    assert_eq!(threads(), 2);
    assert_eq!(unsafe { prctl(PR_SET_NO_NEW_PRIVS, 1usize, 0usize, 0usize, 0usize) }, 0);
    wait_until("the reclaimer's thread ended", || threads() == 1);
}

fn hold() {
    let _held = big_heap();
    println!("ready");
    while io::stdin().read_line(&mut String::new()).unwrap() != 0 {}
}

fn plugin(path: String) {
    const RTLD_NOW: c_int = 2;
    let (name, function) = (CString::new(&*path).unwrap(), CString::new("work").unwrap());
    let library = unsafe { dlopen(name.as_ptr(), RTLD_NOW) };
    assert!(!library.is_null());
    assert!(unsafe { dlsym(library, function.as_ptr()) }.unwrap()() >= 100 << 20);
    assert_eq!(unsafe { dlclose(library) }, 0);
    assert!(fs::read_to_string("/proc/self/maps").unwrap().contains(&path));
}

fn main() {
    match env::args().nth(1).as_deref() {
        Some("job") => job(),
        Some("idle") => idle(),
        Some("confine") => confine(),
        Some("hold") => hold(),
        Some("plugin") => plugin(env::args().nth(2).unwrap()),
        other => panic!("unknown task {other:?}"),
    }
}
