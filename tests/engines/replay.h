// Makes a program of an entry point, so that sanitizers can watch it: each buffer is a block of exactly its size.
//
// Reads calls from standard input: the struct, and for each pointer its place and its bytes.
// Answers each with the buffers as the call left them.
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static bool read_number(long long& number) { return fread(&number, sizeof number, 1, stdin) == 1; }

static char* read_block(long long& size) {
  void* block;
  if (!read_number(size) || posix_memalign(&block, 64, size) || fread(block, 1, size, stdin) != size_t(size)) abort();
  return static_cast<char*>(block);
}

int main() {
  for (long long size, count; ungetc(getchar(), stdin) != EOF; fflush(stdout)) {
    char *arguments = read_block(size), *blocks[32];
    long long sizes[32], place;
    read_number(count);
    for (int i = 0; i < count; ++i) {
      read_number(place);
      blocks[i] = read_block(sizes[i]);
      memcpy(arguments + place, &blocks[i], sizeof blocks[i]);
    }
    REPLAY_ENTRY(reinterpret_cast<smc::REPLAY_ARGUMENTS*>(arguments));
    for (int i = 0; i < count; ++i) fwrite(blocks[i], 1, sizes[i], stdout), free(blocks[i]);
    free(arguments);
  }
}
