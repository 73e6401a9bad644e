CFLAGS ?= -O2 -std=c99 -Wall -Wextra

slab: slab.c
	$(CC) $(CFLAGS) -o $@ $< -lm
