#include "textflag.h"

// FOLD moves lane ahead by the two factors in X4, and adds next.
#define FOLD(lane, next) \
	MOVO      lane, X5        \
	PCLMULQDQ $0x00, X4, lane \
	PCLMULQDQ $0x11, X4, X5   \
	PXOR      next, lane      \
	PXOR      X5, lane

// func fold(state uint64, p []byte, factors *[4]uint64) (first, second uint64)
TEXT ·fold(SB), NOSPLIT, $0-56
	MOVQ  state+0(FP), X5
	MOVQ  p_base+8(FP), SI
	MOVQ  p_len+16(FP), CX
	MOVQ  factors+32(FP), AX
	MOVOU (AX), X4
	MOVOU (SI), X0
	MOVOU 16(SI), X1
	MOVOU 32(SI), X2
	MOVOU 48(SI), X3
	PXOR  X5, X0

step:
	ADDQ  $64, SI
	SUBQ  $64, CX
	JZ    join
	MOVOU (SI), X6
	MOVOU 16(SI), X7
	MOVOU 32(SI), X8
	MOVOU 48(SI), X9
	FOLD(X0, X6)
	FOLD(X1, X7)
	FOLD(X2, X8)
	FOLD(X3, X9)
	JMP   step

join:
	MOVOU  16(AX), X4
	FOLD(X0, X1)
	FOLD(X0, X2)
	FOLD(X0, X3)
	MOVQ   X0, first+40(FP)
	PSRLDQ $8, X0
	MOVQ   X0, second+48(FP)
	RET

// func product(a, b uint64) (low, high uint64)
TEXT ·product(SB), NOSPLIT, $0-32
	MOVQ      a+0(FP), X0
	MOVQ      b+8(FP), X1
	PCLMULQDQ $0x00, X1, X0
	MOVQ      X0, low+16(FP)
	PSRLDQ    $8, X0
	MOVQ      X0, high+24(FP)
	RET
