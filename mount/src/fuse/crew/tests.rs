//! A crew on a socket, whose threads read it as fuser's read the device.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::{Barrier, mpsc};
use std::thread::{self, JoinHandle, ThreadId};

use super::*;

const THREADS: usize = 4;
const QUICK: u8 = 0;
/// Each of these is answered once all threads are serving one.
const ANNOUNCED_WAIT: u8 = 1;
const SILENT_WAIT: u8 = 2;

struct Rig {
    kernel: UnixStream,
    answers: mpsc::Receiver<ThreadId>,
    threads: Vec<JoinHandle<()>>,
    crew: Arc<Crew>,
}

impl Rig {
    /// Every thread has served a request, so all but one are spares.
    fn new() -> Self {
        let mut rig = Self::unused();
        rig.ask(&[ANNOUNCED_WAIT; THREADS]);
        rig
    }

    fn unused() -> Self {
        let (kernel, device) = UnixStream::pair().unwrap();
        let crew = Crew::start(device.try_clone().unwrap().into(), THREADS, true).unwrap();
        let ((answer, answers), all) = (mpsc::channel(), Arc::new(Barrier::new(THREADS)));
        let start = |_| {
            let (crew, answer, all) = (crew.clone(), answer.clone(), all.clone());
            let (mut device, mut request) = (device.try_clone().unwrap(), [0]);
            thread::spawn(move || {
                while device.read_exact(&mut request).is_ok() {
                    let _shift = crew.begin_shift();
                    if request == [ANNOUNCED_WAIT] {
                        expect_a_wait();
                    }
                    if request != [QUICK] {
                        all.wait();
                    }
                    answer.send(thread::current().id()).unwrap();
                }
            })
        };
        Self { kernel, answers, threads: (0..THREADS).map(start).collect(), crew }
    }

    fn ask(&mut self, requests: &[u8]) {
        self.kernel.write_all(requests).unwrap();
        for _ in requests {
            self.answers.recv_timeout(Duration::from_secs(60)).expect("a request is left waiting");
        }
    }
}

#[test]
fn spares_take_the_requests_behind_one_that_waits_whether_or_not_it_says_so() {
    let mut rig = Rig::new();
    for wait in [ANNOUNCED_WAIT, SILENT_WAIT].repeat(20) {
        rig.ask(&[QUICK]);
        rig.ask(&[wait; THREADS]);
    }
}

#[test]
fn no_second_thread_listens() {
    let mut rig = Rig::new();
    for _ in 0..500 {
        rig.ask(&[QUICK; 3]);
        assert!(rig.crew.roster.lock().listeners <= 1);
    }
}

#[test]
fn the_spares_end_when_the_device_dies() {
    let Rig { kernel, threads, crew, .. } = Rig::new();
    drop(kernel);
    threads.into_iter().for_each(|thread| thread.join().unwrap());
    assert_eq!(crew.roster.lock().listeners, 0);
}

#[test]
fn all_end_though_some_have_never_served() {
    let mut rig = Rig::unused();
    rig.ask(&[QUICK]);
    drop(rig.kernel);
    rig.threads.into_iter().for_each(|thread| thread.join().unwrap());
}
