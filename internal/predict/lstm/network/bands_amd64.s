#include "textflag.h"

// Multiplies and adds are not fused, so that they round as gonum's do.

// func addBandAVX(sum *[32]float32, x []float32, band *float32, stride int)
TEXT ·addBandAVX(SB), NOSPLIT, $0-48
	MOVQ sum+0(FP), DI
	MOVQ x_base+8(FP), SI
	MOVQ x_len+16(FP), CX
	MOVQ band+32(FP), AX
	MOVQ stride+40(FP), BX

	VMOVUPS 0(DI), Y0
	VMOVUPS 32(DI), Y1
	VMOVUPS 64(DI), Y2
	VMOVUPS 96(DI), Y3

row:
	VBROADCASTSS (SI), Y4
	VMULPS       0(AX), Y4, Y5
	VMULPS       32(AX), Y4, Y6
	VMULPS       64(AX), Y4, Y7
	VMULPS       96(AX), Y4, Y8
	VADDPS       Y5, Y0, Y0
	VADDPS       Y6, Y1, Y1
	VADDPS       Y7, Y2, Y2
	VADDPS       Y8, Y3, Y3
	ADDQ         $4, SI
	LEAQ         (AX)(BX*4), AX
	DECQ         CX
	JNZ          row

	VMOVUPS Y0, 0(DI)
	VMOVUPS Y1, 32(DI)
	VMOVUPS Y2, 64(DI)
	VMOVUPS Y3, 96(DI)
	VZEROUPPER
	RET
