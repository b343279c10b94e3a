"""What the scripts in locks.rs share. Locks are taken through libc, since Python hides EINTR."""

import ctypes, errno, fcntl, itertools, os, pickle, signal, struct, sys, time, traceback

libc = ctypes.CDLL(None, use_errno=True)
SH, EX, UN = fcntl.F_RDLCK, fcntl.F_WRLCK, fcntl.F_UNLCK
STRUCT_FLOCK = "hhqqi4x"
PR_SET_PDEATHSIG = 1
os.chdir(sys.argv[1])


def opened(flags=os.O_RDWR):
    return os.open("f", flags)


def check(result):
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def error_of(call, *arguments, **options):
    try:
        call(*arguments, **options)
    except OSError as error:
        return error.errno


def flock(fd, mode, wait=False):
    how = {SH: fcntl.LOCK_SH, EX: fcntl.LOCK_EX, UN: fcntl.LOCK_UN}[mode]
    check(libc.flock(fd, how if wait else how | fcntl.LOCK_NB))


def lockf(fd, mode, start=0, length=0, wait=False):
    command = fcntl.F_SETLKW if wait else fcntl.F_SETLK
    check(libc.fcntl(fd, command, struct.pack(STRUCT_FLOCK, mode, 0, start, length, 0)))


def ofd(fd, mode, wait=False):
    command = fcntl.F_OFD_SETLKW if wait else fcntl.F_OFD_SETLK
    check(libc.fcntl(fd, command, struct.pack(STRUCT_FLOCK, mode, 0, 0, 0, 0)))


KINDS = [flock, lockf, ofd]


def getlk(fd, mode, start):
    """The mode, start, length and pid of the first lock in the way, from `start` on."""
    found = fcntl.fcntl(fd, fcntl.F_GETLK, struct.pack(STRUCT_FLOCK, mode, 0, start, 0, 0))
    mode, _, start, length, pid = struct.unpack(STRUCT_FLOCK, found)
    return mode, start, length, pid


def die(_):
    os.kill(os.getpid(), signal.SIGKILL)


class Child:
    """Runs `work` in a forked process, which does not outlive this one."""

    def __init__(self, work):
        self.results, results = os.pipe()
        self.pid = os.fork()
        if self.pid == 0:
            libc.prctl(PR_SET_PDEATHSIG, signal.SIGKILL)
            try:
                with open(results, "wb") as pipe:
                    pickle.dump(work(), pipe)
            except BaseException:
                traceback.print_exc()
            os._exit(0)
        os.close(results)

    def result(self):
        with open(self.results, "rb") as pipe:
            result = pickle.load(pipe)
        os.waitpid(self.pid, 0)
        return result

    def kill(self):
        os.kill(self.pid, signal.SIGKILL)
        os.waitpid(self.pid, 0)


class Holder(Child):
    """Holds an exclusive lock. After `go_on` it calls `then` with its descriptor, and lives on."""

    def __init__(self, lock, then=None, flags=os.O_RDWR):
        (is_locked, locked), (may_go_on, self.going_on) = os.pipe(), os.pipe()

        def hold():
            fd = opened(flags)
            lock(fd, EX)
            os.write(locked, b".")
            os.read(may_go_on, 1)
            then(fd)
            signal.pause()

        super().__init__(hold)
        os.close(locked)
        assert os.read(is_locked, 1) == b"."

    def go_on(self):
        os.write(self.going_on, b".")


def in_child(work):
    return Child(work).result()


def is_free(lock, mode):
    """Whether another process can have the lock now."""
    error = in_child(lambda: error_of(lock, opened(), mode))
    assert error in (None, errno.EAGAIN), error
    return error is None


def waiting(work):
    """Starts `work`, and returns once it has been asleep in a blocking lock call for a while."""
    child = Child(work)
    commands = {fcntl.LOCK_SH, fcntl.LOCK_EX, fcntl.F_SETLKW, fcntl.F_OFD_SETLKW}
    last, repeats = None, 0
    while repeats < 10:
        time.sleep(0.005)
        assert os.waitpid(child.pid, os.WNOHANG)[0] == 0, "it did not wait"
        call = open(f"/proc/{child.pid}/syscall").read().split()
        is_locking = len(call) > 3 and int(call[2], 16) in commands
        last, repeats = call, repeats + 1 if is_locking and call == last else 0
    return child
