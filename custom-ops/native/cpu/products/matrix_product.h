// Products of dense matrices, which pointwise convolutions are too.
#pragma once

#include "cpu/products/panel_product.h"

namespace dragon::DRAGON_ISA {

struct Matrix {
  const float* data;
  bool transposed;
};

// result[batch, rows, columns] = left[batch, rows, depth] x right[batch, depth, columns] + addend
struct MatrixProduct {
  int64_t batch, rows, columns, depth;
  Matrix left, right;
  Addend addend;
  bool in_bfloat16;
};

void Multiply(const Context& context, const MatrixProduct& product, float* result);

// The optional input at `index`: a tensor of shape `dims`, or one row of it.
Addend AddendInput(const Context& context, size_t index, const Dims& dims);

// The attribute `bfloat16`, where the processor can follow it.
bool WantsBfloat16(const Attributes& attributes);

}  // namespace dragon::DRAGON_ISA
