//! File locks follow Linux, whether the daemon keeps them or the kernel does.

use keelfs_tests::{Need, Run, TestStore, need, python};

/// What the scripts below share. They run in the mount, where `f` is a file of 200 bytes.
const PRELUDE: &str = include_str!("locks.py");

const DEFAULT: &[&str] = &[];
const WHOLE: &[&str] = &["--whole-files"];

fn run(store: &TestStore, script: &str) {
    store.put("f", "x".repeat(200));
    python(&format!("{PRELUDE}\n{script}")).arg(&store.mountpoint).succeeds();
}

fn holds_in_every_mount(script: &str) {
    need(&[Need::Tool("python3")]).run(|| {
        for flags in [DEFAULT, WHOLE] {
            run(&TestStore::mounted(flags), script);
        }
    });
}

#[test]
fn shared_locks_admit_each_other_and_an_exclusive_one_admits_none() {
    holds_in_every_mount(
        "for lock in KINDS:
    for held, wanted in itertools.product([SH, EX], repeat=2):
        fd = opened()
        lock(fd, held)
        assert is_free(lock, wanted) == (held == wanted == SH), (lock, held, wanted)
        lock(fd, UN)
        assert is_free(lock, EX)
        os.close(fd)",
    );
}

#[test]
fn ofd_locks_conflict_with_their_own_process_and_flock_with_neither() {
    holds_in_every_mount(
        "a, b = opened(), opened()
ofd(a, EX)
assert error_of(ofd, b, SH) == error_of(lockf, a, SH) == errno.EAGAIN
flock(b, EX)
assert error_of(flock, a, SH) == errno.EAGAIN",
    );
}

#[test]
fn ranges_split_and_merge_and_getlk_names_their_holder() {
    holds_in_every_mount(
        "fd, me = opened(), os.getpid()
seen = lambda mode, start: in_child(lambda: getlk(opened(), mode, start))
lockf(fd, EX, 10, 10), lockf(fd, EX, 20, 10)
assert seen(SH, 0) == (EX, 10, 20, me)
lockf(fd, SH, 15, 5), lockf(fd, UN, 25, 2), lockf(fd, SH, 100, 0)
assert seen(SH, 15) == (EX, 20, 5, me)
assert seen(EX, 15) == (SH, 15, 5, me)
assert seen(EX, 25) == (EX, 27, 3, me)
assert seen(EX, 30) == (SH, 100, 0, me)
assert seen(SH, 30)[0] == getlk(fd, EX, 0)[0] == UN",
    );
}

#[test]
fn a_waiter_is_woken_by_an_unlock_a_close_or_the_holders_death() {
    holds_in_every_mount(
        "for lock, end in itertools.product(KINDS, [lambda fd: lock(fd, UN), os.close, die]):
    holder = Holder(lock, then=end)
    waiter = waiting(lambda: lock(opened(), EX, wait=True))
    holder.go_on()
    assert waiter.result() is None
    holder.kill()",
    );
}

#[test]
fn more_waiters_than_threads_leave_the_mount_alive_and_go_in_order() {
    need(&[Need::Tool("python3")]).run(|| {
        let script = "def take_turn(lock, turn):
    fd = opened(os.O_WRONLY | os.O_APPEND)
    lock(fd, EX, wait=True)
    os.write(fd, bytes([turn]))
for lock in KINDS:
    holder = Holder(lock)
    waiters = []
    for turn in range(20):
        waiters.append(waiting(lambda: take_turn(lock, turn)))
    holder.kill()
    assert [waiter.result() for waiter in waiters] == [None] * 20
    assert open('f', 'rb').read()[-20:] == bytes(range(20))";
        run(&TestStore::mounted(WHOLE), script);
    });
}

#[test]
fn a_signal_or_a_kill_ends_a_wait_and_leaves_no_lock() {
    holds_in_every_mount(
        "def wait_for(lock):
    signal.signal(signal.SIGUSR1, lambda *_: None)
    return error_of(lock, opened(), EX, wait=True)
for lock in KINDS:
    holder = Holder(lock)
    signalled, killed = waiting(lambda: wait_for(lock)), waiting(lambda: wait_for(lock))
    os.kill(signalled.pid, signal.SIGUSR1)
    assert signalled.result() == errno.EINTR
    killed.kill()
    holder.kill()
    assert is_free(lock, EX)",
    );
}

#[test]
fn signals_end_no_other_request_and_none_is_missed_by_a_wait() {
    holds_in_every_mount(
        "holder = Holder(flock)
signal.signal(signal.SIGALRM, lambda *_: None)
signal.setitimer(signal.ITIMER_REAL, 0.0003, 0.0003)
for _ in range(100):
    fd = libc.open(b'new', os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o644)
    assert (libc.write(fd, b'new', 3), libc.fsync(fd), libc.close(fd)) == (3, 0, 0)
    fd = opened()
    assert error_of(flock, fd, EX, wait=True) == errno.EINTR
    os.close(fd)
signal.setitimer(signal.ITIMER_REAL, 0)
holder.kill()",
    );
}

#[test]
fn the_wait_that_would_close_a_cycle_gets_edeadlk() {
    holds_in_every_mount(
        "open('g', 'w').close()
f, g = opened(), os.open('g', os.O_RDWR)
lockf(f, EX)
other = waiting(lambda: lockf(g, EX) or lockf(f, EX, wait=True))
assert error_of(lockf, g, EX, wait=True) == errno.EDEADLK
lockf(f, UN)
assert other.result() is None",
    );
}

#[test]
fn a_flock_is_converted_and_one_that_cannot_be_is_lost() {
    holds_in_every_mount(
        "a, b = opened(), opened()
flock(a, EX)
waiter = waiting(lambda: flock(opened(), SH, wait=True))
flock(a, SH)
assert waiter.result() is None
flock(b, SH)
assert error_of(flock, a, EX) == errno.EAGAIN
flock(b, EX)",
    );
}

#[test]
fn any_close_drops_a_process_lock_and_only_the_last_drops_the_others() {
    holds_in_every_mount(
        "for lock, other in itertools.product(KINDS, [os.dup, lambda _: opened(os.O_RDONLY)]):
    fd = opened()
    lock(fd, EX)
    os.close(other(fd))
    assert is_free(lock, EX) == (lock is lockf), lock
    os.close(fd)
    assert is_free(lock, EX)",
    );
}

#[test]
fn a_child_inherits_all_but_a_process_lock() {
    holds_in_every_mount(
        "for lock in KINDS:
    fd = opened()
    lock(fd, EX)
    assert in_child(lambda: error_of(lock, fd, EX)) == (errno.EAGAIN if lock is lockf else None)
    assert not is_free(lock, SH)
    child = Child(signal.pause)
    os.close(fd)
    assert is_free(lock, EX) == (lock is lockf), lock
    child.kill()
    assert is_free(lock, EX)",
    );
}

#[test]
fn a_lock_is_free_as_soon_as_its_close_returns() {
    holds_in_every_mount(
        "load = [Child(lambda: [os.close(os.open('.', 0)) for _ in itertools.count()]) for _ in 'ab']
for lock in KINDS:
    spare = opened()
    for _ in range(2000):
        fd = opened(os.O_RDONLY)
        lock(fd, SH)
        os.close(fd)
        lock(spare, EX), lock(spare, UN)
for child in load:
    child.kill()",
    );
}

#[test]
fn a_try_lock_that_fails_does_not_sleep() {
    holds_in_every_mount(
        "def seconds_to_fail(lock):
    started = time.monotonic()
    assert error_of(lock, fd, SH) == errno.EAGAIN
    return time.monotonic() - started
for lock in KINDS:
    holder, fd = Holder(lock), opened()
    assert min(seconds_to_fail(lock) for _ in range(200)) < 0.001
    holder.kill()",
    );
}

#[test]
fn a_lock_is_free_at_once_though_hundreds_of_files_were_closed_before_it() {
    need(&[Need::Tool("python3")]).run(|| {
        let store = TestStore::mounted(DEFAULT);
        // With the daemon stopped, the releases pile up in the kernel.
        let script = format!(
            "spare = opened()
for _ in range(5):
    waker = Holder(lambda *_: None, then=lambda _: time.sleep(0.2) or os.kill({pid}, signal.SIGCONT))
    fds = [opened(os.O_RDONLY) for _ in range(900)]
    flock(fds[-1], SH)
    os.kill({pid}, signal.SIGSTOP)
    waker.go_on()
    for fd in fds:
        os.close(fd)
    flock(spare, EX), flock(spare, UN)
    waker.kill()",
            pid = store.pid()
        );
        run(&store, &script);
    });
}

#[test]
fn a_flock_is_free_at_once_though_its_file_was_being_read_ahead() {
    holds_in_every_mount(
        "open('f', 'wb').write(os.urandom(16 << 20))
spare = opened(os.O_RDONLY)
for _ in range(50):
    fd = opened(os.O_RDONLY)
    flock(fd, SH)
    os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
    os.posix_fadvise(fd, 0, 4 << 20, os.POSIX_FADV_WILLNEED)
    os.close(fd)
    flock(spare, EX), flock(spare, UN)",
    );
}

#[test]
fn the_next_holder_reads_what_the_last_one_closed() {
    holds_in_every_mount(
        "def read_when_locked(lock):
    lock(opened(os.O_RDONLY), SH, wait=True)
    return open('f').read()
for lock in KINDS:
    write = lambda fd: os.write(fd, lock.__name__.encode() * 100_000) and os.close(fd)
    holder = Holder(lock, then=write, flags=os.O_WRONLY | os.O_TRUNC)
    reader = waiting(lambda: read_when_locked(lock))
    holder.go_on()
    assert reader.result() == lock.__name__ * 100_000
    holder.kill()",
    );
}

#[test]
fn a_file_in_a_snapshot_has_locks_of_its_own() {
    need(&[Need::Tool("python3")]).run(|| {
        let store = TestStore::mounted(WHOLE);
        store.put("f", "old");
        store.sh(r#"keelfs snapshot create "$PWD" one"#).succeeds();
        let script = "a, b = (os.open('.snapshots/one/f', os.O_RDONLY) for _ in 'ab')
flock(a, EX), flock(opened(), EX)
assert error_of(flock, b, SH) == errno.EAGAIN
lockf(b, SH)
assert in_child(lambda: getlk(b, EX, 0))[0] == SH
os.close(a)
flock(b, EX)
assert in_child(lambda: getlk(b, EX, 0))[0] == UN";
        run(&store, script);
    });
}

#[test]
fn the_kernel_keeps_fcntl_locks_unless_a_mount_starts_with_whole_files_somewhere() {
    need(&[Need::Tool("python3")]).run(|| {
        let kernel_keeps = |store: &TestStore, kinds: &str| {
            let script = format!(
                "fd = opened()
flock(fd, EX), lockf(fd, EX)
rows = [line.split() for line in open('/proc/locks')]
assert [row[1] for row in rows if row[4] == str(os.getpid())] == {kinds}, rows"
            );
            run(store, &script);
        };
        kernel_keeps(&TestStore::mounted(WHOLE), "[]");
        kernel_keeps(&TestStore::mounted(&["--cache", "64M"]), "[]");
        let mut store = TestStore::mounted(DEFAULT);
        store.sh(r#"keelfs bucket create "$PWD" one"#).succeeds();
        kernel_keeps(&store, "['POSIX']");
        store.remount();
        kernel_keeps(&store, "[]");
    });
}
