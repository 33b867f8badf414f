// Stands in for CUDA, so that the source that NVRTC gets runs on a CPU. Each member of a team is a fiber, which runs
// until its next shuffle or barrier. Between two of those the members run forward, in reverse or shuffled.
#include <ucontext.h>

#include <cstring>

#define __global__ __attribute__((visibility("default")))
#define __shared__ static  // teams run one at a time
#define EXPORTED extern "C" __attribute__((visibility("default")))
#define UNWATCHED __attribute__((no_sanitize("thread")))

struct Coordinate {
  unsigned x;
};
static Coordinate threadIdx, blockIdx, blockDim;

namespace fibers {

enum Order { kForward, kReverse, kShuffled };
enum Fault { kNone, kDivergence, kWrongMask, kRace, kOutOfBounds, kUninitialised };
enum Stop { kShuffle = 1, kBarrier, kExit };
constexpr int kWarp = 32, kLargestTeam = 256, kStack = 1 << 19;

#if defined(__x86_64__) && defined(__ELF__)  // swapcontext makes a system call, and is far slower
using Context = void**;

// Saves the registers that a call must preserve, and returns on the other stack.
extern "C" __attribute__((visibility("hidden"))) void jump(Context* from, Context* to);
asm(".pushsection .text; jump:"
    "push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15;"
    "mov %rsp, (%rdi); mov (%rsi), %rsp;"
    "pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp; ret; .popsection");

UNWATCHED inline void prepare(Context* context, char* stack, void (*start)()) {
  *context = reinterpret_cast<void**>(stack + kStack) - 8;
  (*context)[6] = reinterpret_cast<void*>(start);
}
#else
using Context = ucontext_t;

UNWATCHED inline void jump(Context* from, Context* to) { swapcontext(from, to); }

UNWATCHED inline void prepare(Context* context, char* stack, void (*start)()) {
  getcontext(context);
  context->uc_stack.ss_sp = stack, context->uc_stack.ss_size = kStack;
  makecontext(context, start, 0);
}
#endif

// The odd size keeps the tops of the stacks in different cache sets.
alignas(64) static char stacks[kLargestTeam][kStack + 448];
static Context host, members[kLargestTeam];
static int team, order, fault, rank, turn, sequence[kLargestTeam], stop;
static unsigned first_thread, meetings, barriers, dice;
static unsigned long long posted[2][kLargestTeam];
static void (*body)();

UNWATCHED inline void fail(Fault found) { fault = fault ? fault : found; }

UNWATCHED inline void become(int member) { rank = member, threadIdx.x = first_thread + member; }

UNWATCHED inline void deal() {
  for (int i = team - 1; order == kShuffled && i > 0; --i) {
    dice = dice * 1664525 + 1013904223;
    int j = (dice >> 16) * (i + 1) >> 16, held = sequence[i];
    sequence[i] = sequence[j], sequence[j] = held;
  }
}

// Runs the other members up to the same point.
UNWATCHED __attribute__((noinline)) static void meet(Stop kind) {
  Context* own = &members[rank];
  if (turn == 0) stop = kind;
  if (stop != kind) fail(kDivergence);
  if (fault) jump(own, &host);
  if (++turn == team) {
    if (kind == kExit) jump(own, &host);
    turn = 0, ++meetings, barriers += kind == kBarrier;
    deal();
  }
  become(sequence[turn]);
  jump(own, &members[rank]);
}

UNWATCHED static void start() { body(), meet(kExit); }

UNWATCHED inline void check_mask(unsigned mask, int width) {
  int part = team < kWarp ? team : kWarp;
  if (width != part || mask != unsigned(((1ull << part) - 1) << first_thread % kWarp)) fail(kWrongMask);
}

UNWATCHED inline int run_grid(int blocks, int threads) {
  blockDim.x = threads, fault = threads % kWarp ? kWrongMask : kNone;
  for (int i = 0; i < team; ++i) sequence[i] = order == kReverse ? team - 1 - i : i;
  for (blockIdx.x = 0; int(blockIdx.x) < blocks; ++blockIdx.x) {
    for (first_thread = 0; int(first_thread) < threads && !fault; first_thread += team) {
      for (int i = 0; i < team; ++i) prepare(&members[i], stacks[i], start);
      turn = 0, ++barriers;
      deal(), become(sequence[0]);
      jump(&host, &members[rank]);
    }
  }
  return fault;
}

}  // namespace fibers

template <class T> UNWATCHED inline T __shfl_sync(unsigned mask, T value, int source, int width) {
  using namespace fibers;
  check_mask(mask, width);
  unsigned long long* board = posted[meetings % 2];  // a member may post its next value before another reads this one
  std::memcpy(&board[rank], &value, sizeof value);
  meet(kShuffle);
  std::memcpy(&value, &board[rank / width * width + (source & (width - 1))], sizeof value);
  return value;
}

UNWATCHED inline void __syncwarp(unsigned mask) { fibers::check_mask(mask, fibers::team), fibers::meet(fibers::kBarrier); }

UNWATCHED inline void __syncthreads() {
  if (int(blockDim.x) != fibers::team) fibers::fail(fibers::kWrongMask);
  fibers::meet(fibers::kBarrier);
}

template <class Arguments> void invoke(void (*kernel)(Arguments), void* argument) {
  kernel(*static_cast<Arguments*>(argument));
}

// Defines launch_NAME, which takes its parameters as cuLaunchKernel does and returns a Fault.
#define LAUNCHER(name)                                                                 \
  EXPORTED int launch_##name(int blocks, int threads, void** parameters, int order) { \
    static void* argument;                                                             \
    argument = parameters[0], fibers::team = SMC_TEAM, fibers::order = order;          \
    fibers::body = [] { invoke(name, argument); };                                     \
    return fibers::run_grid(blocks, threads);                                          \
  }
