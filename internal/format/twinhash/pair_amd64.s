//go:build !purego

#include "textflag.h"

// The first lane keeps its state in X1 and X2, and its last 16 words in X3 to X6.
// The second uses X7 and X8, and X9 to X12. SI is the first lane's block, and the
// second's lies laneSize further on. AX is the constants.

#define LOAD(offset, w) \
	MOVOU  offset(SI), w; \
	PSHUFB X14, w

// NEXT replaces the oldest four words, w0, with the four after w3.
#define NEXT(w0, w1, w2, w3) \
	SHA256MSG1 w1, w0;      \
	MOVO       w3, X13;     \
	PALIGNR    $4, w2, X13; \
	PADDL      X13, w0;     \
	SHA256MSG2 w3, w0

// ROUNDS runs rounds 4i to 4i+3.
#define ROUNDS(i, w, abef, cdgh) \
	MOVOU       (64+16*i)(AX), X0; \
	PADDL       w, X0;             \
	SHA256RNDS2 X0, abef, cdgh;    \
	PSHUFD      $0x0e, X0, X0;     \
	SHA256RNDS2 X0, cdgh, abef

#define ADD(offset, state) \
	MOVOU offset(SP), X13; \
	PADDL X13, state

// STORE writes A to H in big-endian order to DI.
#define STORE(abef, cdgh) \
	PSHUFB     X14, abef; \
	PSHUFB     X14, cdgh; \
	MOVO       abef, X13; \
	PUNPCKLQDQ cdgh, abef; \
	PUNPCKHQDQ cdgh, X13; \
	MOVOU      abef, (DI); \
	MOVOU      X13, 16(DI)

// func sumPair(first, second *[32]byte, lanes *[2][laneSize]byte, count int)
TEXT ·sumPair(SB), NOSPLIT, $64-32
	MOVQ  lanes+16(FP), SI
	MOVQ  count+24(FP), CX
	LEAQ  ·constants(SB), AX
	MOVOU (AX), X1
	MOVOU 16(AX), X2
	MOVO  X1, X7
	MOVO  X2, X8
	MOVOU 32(AX), X14

block:
	MOVOU X1, (SP)
	MOVOU X2, 16(SP)
	MOVOU X7, 32(SP)
	MOVOU X8, 48(SP)

	LOAD(0, X3); ROUNDS(0, X3, X1, X2)
	LOAD(1024, X9); ROUNDS(0, X9, X7, X8)
	LOAD(16, X4); ROUNDS(1, X4, X1, X2)
	LOAD(1040, X10); ROUNDS(1, X10, X7, X8)
	LOAD(32, X5); ROUNDS(2, X5, X1, X2)
	LOAD(1056, X11); ROUNDS(2, X11, X7, X8)
	LOAD(48, X6); ROUNDS(3, X6, X1, X2)
	LOAD(1072, X12); ROUNDS(3, X12, X7, X8)
	NEXT(X3, X4, X5, X6); ROUNDS(4, X3, X1, X2)
	NEXT(X9, X10, X11, X12); ROUNDS(4, X9, X7, X8)
	NEXT(X4, X5, X6, X3); ROUNDS(5, X4, X1, X2)
	NEXT(X10, X11, X12, X9); ROUNDS(5, X10, X7, X8)
	NEXT(X5, X6, X3, X4); ROUNDS(6, X5, X1, X2)
	NEXT(X11, X12, X9, X10); ROUNDS(6, X11, X7, X8)
	NEXT(X6, X3, X4, X5); ROUNDS(7, X6, X1, X2)
	NEXT(X12, X9, X10, X11); ROUNDS(7, X12, X7, X8)
	NEXT(X3, X4, X5, X6); ROUNDS(8, X3, X1, X2)
	NEXT(X9, X10, X11, X12); ROUNDS(8, X9, X7, X8)
	NEXT(X4, X5, X6, X3); ROUNDS(9, X4, X1, X2)
	NEXT(X10, X11, X12, X9); ROUNDS(9, X10, X7, X8)
	NEXT(X5, X6, X3, X4); ROUNDS(10, X5, X1, X2)
	NEXT(X11, X12, X9, X10); ROUNDS(10, X11, X7, X8)
	NEXT(X6, X3, X4, X5); ROUNDS(11, X6, X1, X2)
	NEXT(X12, X9, X10, X11); ROUNDS(11, X12, X7, X8)
	NEXT(X3, X4, X5, X6); ROUNDS(12, X3, X1, X2)
	NEXT(X9, X10, X11, X12); ROUNDS(12, X9, X7, X8)
	NEXT(X4, X5, X6, X3); ROUNDS(13, X4, X1, X2)
	NEXT(X10, X11, X12, X9); ROUNDS(13, X10, X7, X8)
	NEXT(X5, X6, X3, X4); ROUNDS(14, X5, X1, X2)
	NEXT(X11, X12, X9, X10); ROUNDS(14, X11, X7, X8)
	NEXT(X6, X3, X4, X5); ROUNDS(15, X6, X1, X2)
	NEXT(X12, X9, X10, X11); ROUNDS(15, X12, X7, X8)

	ADD(0, X1)
	ADD(16, X2)
	ADD(32, X7)
	ADD(48, X8)
	ADDQ $64, SI
	DECQ CX
	JNZ  block

	MOVOU 48(AX), X14
	MOVQ  first+0(FP), DI
	STORE(X1, X2)
	MOVQ  second+8(FP), DI
	STORE(X7, X8)
	RET
