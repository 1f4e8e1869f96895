// One reading of the logits finds their maximum and their sum together; a second writes the gradient.
#include <cfloat>

#include "common/losses/softmax_focal.h"
#include "cuda/kernels.h"
#include "cuda/losses/loss.cuh"

namespace dragon::cuda {
namespace {

// From here on, the positions of one channel fill whole memory sectors.
constexpr int64_t kLeastPlane = 16;

// The sum of exp(x - largest) over the logits so far.
struct RunningSoftmax {
  // Finite, so that a logit of minus infinity adds nothing.
  float largest = -FLT_MAX;
  float sum = 0;

  DRAGON_DEVICE void Add(float x) {
    const float ratio = Exp(-Abs(x - largest));
    sum = x > largest ? sum * ratio + 1 : sum + ratio;
    largest = Max(x, largest);
  }

  DRAGON_DEVICE void JoinLanes(int lanes) {
    const float own = largest;
    largest = ReduceInWarp(
        own, [](float a, float b) { return Max(a, b); }, lanes);
    sum = ReduceInWarp(sum * Exp(own - largest), Plus(), lanes);
  }
};

// The term of one position, and what its gradient needs.
struct Position {
  int32_t label;
  float term, largest, share, derivative;

  Position() = default;

  // `logits` is the position's first channel.
  DRAGON_DEVICE Position(const SoftmaxFocalProblem& p, int64_t index, const float* logits,
                         const RunningSoftmax& softmax, float dy)
      : label(p.ChannelOf(p.labels[index])), largest(softmax.largest) {
    if (label < 0) {
      term = share = derivative = WithoutLabel(label);
      return;
    }
    const float log_p = logits[label * p.view.inner] - largest - Log(softmax.sum);
    const Term<float> focal = p.At(log_p, p.IsPositive(label));
    term = focal.value;
    derivative = dy * focal.derivative;
    share = derivative / softmax.sum;
  }

  DRAGON_DEVICE float Gradient(int64_t channel, float x) const {
    return label < 0 ? derivative : Exp(x - largest) * share - (channel == label ? derivative : 0);
  }
};

// A thread takes a pack of positions through all the channels.
__global__ void SoftmaxFocalOfPlanes(const SoftmaxFocalProblem p, const Tally tally) {
  const int64_t channels = p.view.channels, inner = p.view.inner, packs = PacksIn(inner);
  TermSink sink(p.outputs, tally);
  ForEachIndex(p.view.outer * packs, [&](int64_t item) {
    const int64_t outer = item / packs;
    const Span here = SpanOf(outer * inner, inner, item % packs);
    const auto plane = [&](int64_t c) { return SpanOf((outer * channels + c) * inner, inner, item % packs); };

    Pack<RunningSoftmax> softmax;
    for (int64_t c = 0; c < channels; ++c) {
      const Pack<float> x = Load(p.x, plane(c));
      ForEachLane(here, [&](int lane) { softmax[lane].Add(x[lane]); });
    }

    const Pack<float> dy = sink.Arriving(here);
    Pack<Position> positions{};
    Pack<float> terms{};
    ForEachLane(here, [&](int lane) {
      positions[lane] = Position(p, here.first + lane, p.x + plane(0).first + lane, softmax[lane], dy[lane]);
      terms[lane] = positions[lane].term;
    });
    sink.Put(here, terms);

    for (int64_t c = 0; p.outputs.dx && c < channels; ++c) {
      Pack<float> values = Load(p.x, plane(c));
      ForEachLane(here, [&](int lane) { values[lane] = positions[lane].Gradient(c, values[lane]); });
      Store(p.outputs.dx, plane(c), values);
    }
  });
  sink.Close();
}

// Channels last, or nearly: `lanes` neighbouring threads share the channels of one position.
__global__ void SoftmaxFocalOfRows(const SoftmaxFocalProblem p, const Tally tally, int lanes) {
  const int64_t channels = p.view.channels, inner = p.view.inner, positions = p.view.outer * inner;
  const int lane = threadIdx.x % lanes;
  TermSink sink(p.outputs, tally);
  // Rounded up, because a warp must reach its shuffles whole.
  ForEachIndex(DivideUp(positions * lanes, kWarpSize) * kWarpSize, [&](int64_t item) {
    const int64_t index = item / lanes, start = index / inner * channels * inner + index % inner;
    const bool exists = index < positions;

    RunningSoftmax softmax;
    for (int64_t c = lane; exists && c < channels; c += lanes) softmax.Add(p.x[start + c * inner]);
    softmax.JoinLanes(lanes);
    if (!exists) return;

    const Span here{index, 1};
    const Position position(p, index, p.x + start, softmax, sink.Arriving(here)[0]);
    if (lane == 0) sink.Put(here, {{position.term}});
    for (int64_t c = lane; p.outputs.dx && c < channels; c += lanes) {
      p.outputs.dx[start + c * inner] = position.Gradient(c, p.x[start + c * inner]);
    }
  });
  sink.Close();
}

struct SomeLabels {
  static constexpr int kCapacity = 32;
  int64_t values[kCapacity];
};

__global__ void WriteLabels(const SomeLabels labels, int64_t count, int64_t* device) {
  if (threadIdx.x < count) device[threadIdx.x] = labels.values[threadIdx.x];
}

// They travel as a kernel's parameters, since a copy from pageable memory may wait for the stream.
const int64_t* SendLabels(Stream& stream, const int64_t* host, int64_t count) {
  int64_t* device = stream.Scratch<int64_t>(count);
  for (int64_t first = 0; first < count; first += SomeLabels::kCapacity) {
    const int64_t some = std::min<int64_t>(count - first, SomeLabels::kCapacity);
    SomeLabels labels{};
    std::copy_n(host + first, some, labels.values);
    stream.Launch(WriteLabels, 1, labels, some, device + first);
  }
  return device;
}

void RunSoftmaxFocal(Stream& stream, SoftmaxFocalProblem problem) {
  problem.ignore_labels = SendLabels(stream, problem.ignore_labels, problem.ignore_count);
  const unsigned long long* positives = CountPositives(stream, problem);
  const auto [outer, channels, inner] = problem.view;
  if (inner >= kLeastPlane) {
    RunLoss(stream, SoftmaxFocalOfPlanes, outer * PacksIn(inner), problem, positives);
  } else {
    const int lanes = LanesFor(PacksIn(channels));
    RunLoss(stream, SoftmaxFocalOfRows, outer * inner * lanes, problem, positives, lanes);
  }
}

}  // namespace

void AddSoftmaxFocal(Registry& registry) { AddLoss<SoftmaxFocalOp, RunSoftmaxFocal>(registry); }

}  // namespace dragon::cuda
