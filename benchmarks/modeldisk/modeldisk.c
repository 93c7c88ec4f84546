//go:build ignore

// modeldisk is an nbdkit plugin that serves a file no faster than one disk could.
//
//   cc -O2 -shared -fPIC -pthread modeldisk.c -o modeldisk.so
//   nbdkit -U disk.sock -t 32 ./modeldisk.so file=disk.img seek=8000 latency=0 rate=200
//
// seek is the microseconds that a move of the head takes, rate the MB/s that pass
// under it, and latency the microseconds that each reply spends on its way back.
//
// There is no thread for the disk. Each request waits in its own nbdkit thread until
// the one before it hands the head over.
#define _GNU_SOURCE
#define NBDKIT_API_VERSION 2
#define THREAD_MODEL NBDKIT_THREAD_MODEL_PARALLEL
#include <errno.h>
#include <fcntl.h>
#include <nbdkit-plugin.h>
#include <pthread.h>
#include <stdbool.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/queue.h>
#include <time.h>
#include <unistd.h>

// The nearest request is served first, but the oldest at least once in this long.
enum { PATIENCE_SEEKS = 25 };

static struct {
  int64_t seek_us, latency_us, megabytes_per_s;
  int file;
} model = {.seek_us = 8000, .megabytes_per_s = 200, .file = -1};

struct job {
  int64_t start, length, arrival_ns;
  int64_t finish_ns; // zero until it has the head
  pthread_cond_t turn;
  TAILQ_ENTRY(job) link;
};

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static TAILQ_HEAD(, job) jobs = TAILQ_HEAD_INITIALIZER(jobs);
static bool head_taken;
static int64_t head_at, head_free_ns;
static int64_t turned_ns; // when the disk last turned to the oldest of several jobs

static int64_t clock_ns(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return (int64_t)now.tv_sec * 1000000000 + now.tv_nsec;
}

static void wait_for(int64_t deadline_ns) {
  struct timespec deadline = {.tv_sec = deadline_ns / 1000000000, .tv_nsec = deadline_ns % 1000000000};
  while (clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &deadline, NULL) == EINTR)
    continue;
}

static int64_t transfer_ns(int64_t bytes) { return bytes * 1000 / model.megabytes_per_s; }

// flows reports whether the job is about to pass under a head that is at from.
static bool flows(int64_t from, const struct job *job) {
  return job->start >= from && transfer_ns(job->start - from) < model.seek_us * 1000;
}

static int64_t reach_ns(const struct job *job) {
  return flows(head_at, job) ? transfer_ns(job->start - head_at) : model.seek_us * 1000;
}

// leading_job is a waiting job from whose end the head would flow into this one, or NULL.
static struct job *leading_job(const struct job *job) {
  struct job *other;
  TAILQ_FOREACH(other, &jobs, link) {
    if (flows(other->start + other->length, job))
      break;
  }
  return other;
}

static struct job *choose(void) {
  struct job *oldest = TAILQ_FIRST(&jobs), *next = oldest, *other;
  int64_t now_ns = clock_ns();
  if (now_ns - turned_ns < PATIENCE_SEEKS * model.seek_us * 1000) {
    TAILQ_FOREACH(other, &jobs, link) {
      if (reach_ns(other) < reach_ns(next))
        next = other;
    }
  }
  if (next == oldest && TAILQ_NEXT(oldest, link) != NULL)
    turned_ns = now_ns;
  // A real disk sorts its queue, so a run costs one seek in whatever order it came.
  if (!flows(head_at, next)) {
    while ((other = leading_job(next)) != NULL)
      next = other;
  }
  return next;
}

// hand_over gives the head to the next job. Times add up from the model's own
// schedule, so a thread that wakes late does not slow the disk.
static void hand_over(void) {
  head_taken = !TAILQ_EMPTY(&jobs);
  if (!head_taken)
    return;
  struct job *next = choose();
  TAILQ_REMOVE(&jobs, next, link);
  int64_t begin_ns = next->arrival_ns > head_free_ns ? next->arrival_ns : head_free_ns;
  next->finish_ns = head_free_ns = begin_ns + reach_ns(next) + transfer_ns(next->length);
  head_at = next->start + next->length;
  pthread_cond_signal(&next->turn);
}

static void take_time(uint64_t start, uint32_t length) {
  struct job job = {.start = start, .length = length, .arrival_ns = clock_ns(), .turn = PTHREAD_COND_INITIALIZER};
  pthread_mutex_lock(&mutex);
  TAILQ_INSERT_TAIL(&jobs, &job, link);
  if (!head_taken) {
    // nbdkit's threads shuffle a batch, so an idle disk lets the rest arrive during the
    // first eighth of its move. That costs nothing: a job's time counts from its arrival.
    int64_t gathered_ns = job.arrival_ns + reach_ns(&job) / 8;
    head_taken = true;
    pthread_mutex_unlock(&mutex);
    wait_for(gathered_ns);
    pthread_mutex_lock(&mutex);
    hand_over();
  }
  while (job.finish_ns == 0)
    pthread_cond_wait(&job.turn, &mutex);
  pthread_mutex_unlock(&mutex);

  wait_for(job.finish_ns);
  pthread_mutex_lock(&mutex);
  hand_over();
  pthread_mutex_unlock(&mutex);
  if (model.latency_us > 0)
    wait_for(job.finish_ns + model.latency_us * 1000);
}

static int configure(const char *key, const char *value) {
  if (strcmp(key, "file") == 0) {
    if ((model.file = open(value, O_RDWR | O_CLOEXEC)) < 0)
      nbdkit_error("%s: %m", value);
    return model.file < 0 ? -1 : 0;
  }
  int64_t *number = strcmp(key, "seek") == 0      ? &model.seek_us
                    : strcmp(key, "latency") == 0 ? &model.latency_us
                    : strcmp(key, "rate") == 0    ? &model.megabytes_per_s
                                                  : NULL;
  if (number == NULL) {
    nbdkit_error("unknown parameter %s: use file, seek, latency or rate", key);
    return -1;
  }
  return nbdkit_parse_int64_t(key, value, number);
}

static int check_configuration(void) {
  if (model.file < 0 || model.megabytes_per_s <= 0 || model.seek_us < 0) {
    nbdkit_error("file= is required, rate must be above zero, and seek not below");
    return -1;
  }
  // By default the kernel may wake a thread 50 us late, which is half of an SSD's latency.
  if (model.latency_us > 0 && model.latency_us < 1000)
    prctl(PR_SET_TIMERSLACK, 1);
  return 0;
}

static void *connect_client(int readonly) { return &model; }
static int64_t size(void *handle) { return lseek(model.file, 0, SEEK_END); }
static int supported(void *handle) { return 1; }

static int read_at(void *handle, void *buffer, uint32_t length, uint64_t start, uint32_t flags) {
  take_time(start, length);
  return pread(model.file, buffer, length, start) == (ssize_t)length ? 0 : -1;
}

static int write_at(void *handle, const void *buffer, uint32_t length, uint64_t start, uint32_t flags) {
  take_time(start, length);
  return pwrite(model.file, buffer, length, start) == (ssize_t)length ? 0 : -1;
}

// Flushing and zeroing take no time. Nothing here is durable.
static int flush(void *handle, uint32_t flags) { return 0; }

static int zero(void *handle, uint32_t length, uint64_t start, uint32_t flags) {
  return fallocate(model.file, FALLOC_FL_KEEP_SIZE | FALLOC_FL_PUNCH_HOLE, start, length);
}

static struct nbdkit_plugin plugin = {
    .name = "modeldisk",
    .config = configure,
    .config_complete = check_configuration,
    .open = connect_client,
    .get_size = size,
    .can_multi_conn = supported,
    .can_fast_zero = supported,
    .pread = read_at,
    .pwrite = write_at,
    .flush = flush,
    .zero = zero,
    .errno_is_preserved = 1,
};
NBDKIT_REGISTER_PLUGIN(plugin)
