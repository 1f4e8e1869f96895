#include "cpu/normalization/normalization.h"

namespace dragon::DRAGON_ISA {
namespace {

template <class T>
struct BothMaps {
  Normalization<T> forward;
  InputGradient<T> backward;
};

}  // namespace

void Normalize(const Context& context, const Columns& shape, const Maps& maps, Activation activation,
               const float* x, float* y) {
  activation.With([&](auto function) {
    MapColumns(context, shape, maps,
               [=](const Normalization<Vec>& map, int64_t i, auto lanes, const Writer& writer) {
                 if constexpr (std::is_same_v<decltype(function), Silu>) Prefetch(x + i, kFetchDistance);
                 writer.Write(y + i, function.At(map.At(Load(x + i, lanes))), lanes);
               });
  });
}

void MapGradient(const Context& context, const Columns& shape, const GradientMaps& maps, const float* dz,
                 const float* x, float* dx) {
  MapColumns(context, shape, maps,
             [=](const InputGradient<Vec>& map, int64_t i, auto lanes, const Writer& writer) {
               const Vec gradient = map.At(Load(dz + i, lanes), Load(x + i, lanes));
               dx == dz ? Store(dx + i, gradient, lanes) : writer.Write(dx + i, gradient, lanes);
             });
}

void NormalizeBackward(const Context& context, const Columns& shape, const Maps& maps, Activation activation,
                       const float* dy, const float* x, float* dx, const FinishGradient& finish) {
  activation.With([&](auto function) {
    const auto gate = [=](const Normalization<Vec>& map, int64_t i, auto lanes) {
      return function.Back(Load(dy + i, lanes), map.At(Load(x + i, lanes)));
    };
    if constexpr (std::is_same_v<decltype(function), Silu>) {
      // Writing the gradient down costs less than a second exponential.
      const auto fetching = [=](const Normalization<Vec>& map, int64_t i, auto lanes) {
        for (const float* tensor : {dy, x, static_cast<const float*>(dx)})
          Prefetch(tensor + i, kFetchDistance);
        return gate(map, i, lanes);
      };
      MapGradient(context, shape, finish(GateAndSum(context, shape, maps, x, dx, fetching)), dx, x, dx);
    } else {
      const GradientMaps backward = finish(AsGradientSums(
          SumColumns(context, shape, maps, [=](const Normalization<Vec>& map, int64_t i, auto lanes) {
            const Vec gradient = gate(map, i, lanes);
            return VecPair{gradient, gradient * (Load(x + i, lanes) - map.centre)};
          })));
      std::vector<BothMaps<float>> both(maps.size());
      for (size_t i = 0; i < both.size(); ++i) both[i] = {maps[i], backward[i]};
      MapColumns(
          context, shape, both, [=](const BothMaps<Vec>& map, int64_t i, auto lanes, const Writer& writer) {
            writer.Write(dx + i, map.backward.At(gate(map.forward, i, lanes), Load(x + i, lanes)), lanes);
          });
    }
  });
}

}  // namespace dragon::DRAGON_ISA
