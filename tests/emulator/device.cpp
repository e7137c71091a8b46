// A "cuda" or "mps" device for torch's CPU build, whose memory is the host's.
//
// One boxed kernel serves every operator. It checks the operands as the real device would, relabels them as CPU tensors,
// runs the CPU kernel, and labels everything back. The Python half says which operators to serve.

#include <ATen/CPUGeneratorImpl.h>
#include <ATen/SparseCsrTensorImpl.h>
#include <ATen/SparseTensorImpl.h>
#include <ATen/core/dispatch/Dispatcher.h>
#include <ATen/detail/CUDAHooksInterface.h>
#include <ATen/detail/MPSHooksInterface.h>
#include <c10/core/CPUAllocator.h>
#include <c10/core/impl/DeviceGuardImplInterface.h>
#include <c10/core/impl/alloc_cpu.h>
#include <c10/util/ScopeExit.h>
#include <c10/util/strides.h>
#include <torch/library.h>

namespace {

using at::Tensor;
using c10::Device;
using c10::DeviceType;
using c10::IValue;
using torch::jit::Stack;

// What is special about an operator. `Trait` in operators.py has the same values.
enum Trait { WAITS = 1, TAKES_HOST_INDICES = 2, CROSSES_DEVICES = 4, ONLY_VIEWS = 8, IGNORES_STRIDES = 16 };

const Device HOST(DeviceType::CPU);
DeviceType emulated_type;
std::unordered_map<std::string, int> traits_by_operator;
thread_local bool is_in_kernel = false;

Device emulated() { return Device(emulated_type, 0); }

// Objects that torch may still use while the process exits are never destroyed.
template <class T, class... Arguments> T& immortal(Arguments&&... arguments) {
  return *new T(std::forward<Arguments>(arguments)...);
}

template <class Function> void for_each_tensor(const IValue& value, Function function) {
  if (value.isTensor() && value.toTensor().defined()) function(value.toTensor());
  if (value.isList())
    for (const IValue& item : value.toListRef()) for_each_tensor(item, function);
}

// Memory and random numbers.

struct Allocator : c10::Allocator {
  c10::DataPtr allocate(size_t bytes) override {
    void* data = c10::alloc_cpu(bytes);
    return {data, data, &c10::free_cpu, is_in_kernel ? HOST : emulated()};
  }
  void copy_data(void* to, const void* from, size_t bytes) const override { default_copy_data(to, from, bytes); }
};
Allocator& allocator = immortal<Allocator>();

struct Generator : at::CPUGeneratorImpl {
  Generator() { device_ = emulated(); }
  void relabel(Device device) { device_ = device; }
};

at::Generator new_generator() { return at::Generator(c10::make_intrusive<Generator>()); }

const at::Generator& default_generator() {
  static at::Generator& generator = immortal<at::Generator>(new_generator());
  return generator;
}

// Changing the device that a tensor claims to be on.

struct Relabelled : c10::TensorImpl {  // It only opens two protected members.
  void relabel(Device device) {
    _change_backend_component_keys(device);
    device_opt_ = device;
  }
};

void relabel(const c10::Storage& storage, Device device) {
  storage.unsafeGetStorageImpl()->_mutable_data_ptr_no_checks().unsafe_set_device(device);
}

void relabel(const Tensor& tensor, Device device) {
  c10::TensorImpl* impl = tensor.unsafeGetTensorImpl();
  static_cast<Relabelled*>(impl)->relabel(device);
  if (tensor.is_sparse()) {
    auto* coo = static_cast<at::SparseTensorImpl*>(impl);
    for (const Tensor& part : {coo->indices(), coo->values()}) relabel(part, device);
  } else if (tensor.layout() != at::kStrided) {
    auto* csr = static_cast<at::SparseCsrTensorImpl*>(impl);
    for (const Tensor& part : {csr->compressed_indices(), csr->plain_indices(), csr->values()}) relabel(part, device);
  } else if (tensor.has_storage()) {
    relabel(tensor.storage(), device);
    tensor.storage().unsafeGetStorageImpl()->set_allocator(&allocator);
  }
}

// CUDA graphs. A capture runs its kernels and undoes their writes at the end; a replay runs them on the same addresses.

struct RecordedCall {
  c10::OperatorHandle op;
  c10::DispatchKeySet keys;
  Stack inputs;
  std::vector<Tensor> outputs;
};

struct Graphs {
  bool is_capturing = false;
  std::vector<std::vector<RecordedCall>> calls;
  std::vector<std::pair<Tensor, Tensor>> overwritten;  // With their values before the capture.
  std::vector<c10::Storage> kept_alive;
};
Graphs& graphs = immortal<Graphs>();

// A graph knows a tensor only by its address, and a scalar on the host only by the value that it had.
Tensor by_address(const Tensor& tensor) {
  if (tensor.unsafeGetTensorImpl()->is_wrapped_number()) return tensor;
  if (tensor.dim() == 0 && tensor.storage().allocator() != &allocator) return tensor.clone();
  graphs.kept_alive.push_back(tensor.storage());
  c10::DataPtr borrowed(const_cast<void*>(tensor.storage().data()), HOST);
  c10::Storage storage({}, tensor.storage().nbytes(), std::move(borrowed), nullptr, false);
  Tensor alias = at::detail::make_tensor<c10::TensorImpl>(
      std::move(storage), c10::DispatchKeySet(c10::DispatchKey::CPU), tensor.dtype());
  alias.unsafeGetTensorImpl()->set_sizes_and_strides(tensor.sizes(), tensor.strides(), tensor.storage_offset());
  alias._set_conj(tensor.is_conj());
  return alias;
}

IValue by_address(const IValue& value) {
  if (value.isTensor() && value.toTensor().defined()) return by_address(value.toTensor());
  if (!value.isList()) return value;
  auto list = value.toList().copy();
  for (size_t index = 0; index < list.size(); index++) list.set(index, by_address(list.get(index)));
  return list;
}

// Host syncs.

std::mutex syncs_lock;
std::string syncs;  // Their causes, one on each line.
bool are_syncs_errors = false;

void note_sync(const std::string& cause) {
  TORCH_CHECK(!graphs.is_capturing, "operation not permitted when stream is capturing: ", cause);
  TORCH_CHECK(!are_syncs_errors, "called a synchronizing operation: ", cause);
  std::lock_guard<std::mutex> guard(syncs_lock);
  syncs += cause + "\n";
}

// The kernel.

struct Operands {
  std::vector<Tensor> on_device, on_host, written;
  std::vector<c10::Storage> storages;
  std::vector<at::Generator> generators;

  void relabel_all(Device device) const {
    for (const Tensor& tensor : on_device) relabel(tensor, device);
    for (const c10::Storage& storage : storages) relabel(storage, device);
    for (const at::Generator& generator : generators)
      static_cast<Generator*>(generator.unsafeGetGeneratorImpl())->relabel(device);
  }

  // Takes in one argument, or refuses it as the real device would.
  void add(IValue& value, const c10::Argument& argument, const std::string& name, int traits) {
    if (value.isDevice() && value.toDevice().type() == emulated_type) value = HOST;
    if (value.isStorage() && value.toStorage().device_type() == emulated_type) storages.push_back(value.toStorage());
    if (argument.name() == "generator") {
      if (value.isNone()) value = default_generator();
      TORCH_CHECK(value.toGenerator().device().type() == emulated_type,
                  "Expected a '", emulated_type, "' device type for generator but found 'cpu'");
      generators.push_back(value.toGenerator());
    }
    bool is_written = argument.alias_info() && argument.alias_info()->isWrite();
    bool is_index = (traits & TAKES_HOST_INDICES) && argument.name() == "indices";
    for_each_tensor(value, [&](const Tensor& tensor) {
      bool is_on_device = tensor.device().type() == emulated_type;
      (is_on_device ? on_device : on_host).push_back(tensor);
      if (is_on_device) {
        if (is_written) written.push_back(tensor);
        if (is_index && tensor.scalar_type() == at::kBool) note_sync(name + " with a mask");
      } else if (traits & CROSSES_DEVICES) {
        if (tensor.numel()) note_sync(is_written ? "copy to the host" : "copy to the device");
      } else if (tensor.dim() > 0 || is_written) {  // A scalar on the host is passed by value.
        TORCH_CHECK(is_index, "Expected all tensors to be on the same device, but found at least two devices, ",
                    emulated(), " and ", tensor.device(), "! (argument ", argument.name(), " of ", name, ")");
        note_sync(name + " with indices on the host");
      }
    });
  }

  void add_result(const Tensor& tensor) {
    for (const Tensor& given : on_host)
      if (given.is_same(tensor)) return;
    on_device.push_back(tensor);
    bool is_double = tensor.scalar_type() == at::kDouble || tensor.scalar_type() == at::kComplexDouble;
    TORCH_CHECK_TYPE(emulated_type != DeviceType::MPS || !is_double,
                     "Cannot convert a MPS Tensor to float64 dtype as the MPS framework doesn't support float64.");
  }
};

// Some CUDA kernels copy raw bytes into every output that is dense, as if it were contiguous.
void ignore_strides(IValue& outputs) {
  c10::List<Tensor> flat;
  for (const Tensor& tensor : outputs.toTensorVector()) {
    if (!tensor.is_non_overlapping_and_dense()) return;
    flat.push_back(tensor.as_strided(tensor.sizes(), c10::contiguous_strides(tensor.sizes())));
  }
  outputs = flat;
}

void kernel(const c10::OperatorHandle& op, c10::DispatchKeySet keys, Stack* stack) {
  const c10::FunctionSchema& schema = op.schema();
  const std::string name = schema.name().substr(strlen("aten::"));
  const int traits = traits_by_operator.at(name + "." + schema.overload_name());
  const size_t first = stack->size() - schema.arguments().size();

  Operands operands;
  for (size_t index = 0; index < schema.arguments().size(); index++)
    operands.add((*stack)[first + index], schema.arguments()[index], name, traits);
  if (traits & WAITS) note_sync(name);

  operands.relabel_all(HOST);
  const bool was_in_kernel = std::exchange(is_in_kernel, true);
  auto restore = c10::make_scope_exit([&] {
    is_in_kernel = was_in_kernel;
    operands.relabel_all(emulated());
  });
  auto backend = emulated_type == DeviceType::MPS ? c10::BackendComponent::MPSBit : c10::BackendComponent::CUDABit;
  keys = keys.remove_backend(backend) | c10::DispatchKeySet(c10::BackendComponent::CPUBit);
  c10::impl::ExcludeDispatchKeyGuard below_autograd(c10::autograd_dispatch_keyset_with_ADInplaceOrView |
                                                    c10::autocast_dispatch_keyset);

  if (traits & IGNORES_STRIDES) ignore_strides(stack->back());
  const bool is_recorded = graphs.is_capturing && !(traits & ONLY_VIEWS);
  const Stack inputs = is_recorded ? Stack(stack->begin() + first, stack->end()) : Stack();
  for (const Tensor& tensor : operands.written)
    if (is_recorded && tensor.numel()) graphs.overwritten.emplace_back(by_address(tensor), tensor.clone());

  op.redispatchBoxed(keys, stack);

  // CUDA's foreach kernels count their writes. Its fused optimizers do not.
  if (name.starts_with("_foreach"))
    for (const Tensor& tensor : operands.written) tensor.unsafeGetTensorImpl()->bump_version();
  RecordedCall call{op, keys, {}, {}};
  for (const IValue& input : inputs) call.inputs.push_back(by_address(input));
  for (size_t index = first; index < stack->size(); index++)
    for_each_tensor((*stack)[index], [&](const Tensor& result) {
      operands.add_result(result);
      if (!is_recorded) return;
      relabel(result, HOST);
      call.outputs.push_back(by_address(result));
    });
  if (is_recorded) graphs.calls.back().push_back(std::move(call));
}

// What torch asks of a backend besides kernels: one device, with one stream on which all work is done at once.

template <DeviceType Type> struct Guard : c10::impl::NoOpDeviceGuardImpl<Type> {
  static c10::Stream stream() { return c10::Stream(c10::Stream::DEFAULT, emulated()); }
  Device getDevice() const override { return emulated(); }
  Device exchangeDevice(Device) const override { return emulated(); }
  c10::Stream getStream(Device) const noexcept override { return stream(); }
  c10::Stream getDefaultStream(Device) const override { return stream(); }
  c10::Stream getNewStream(Device, int) const override { return stream(); }
  c10::Stream getStreamFromGlobalPool(Device, bool) const override { return stream(); }
  c10::Stream exchangeStream(c10::Stream) const noexcept override { return stream(); }
  bool isStreamCapturing(const c10::Stream&) const override { return graphs.is_capturing; }
  bool queryEvent(void*) const override { return true; }
  void record(void**, const c10::Stream&, c10::DeviceIndex, c10::EventFlag) const override {}
  void block(void*, const c10::Stream&) const override {}
  void synchronizeEvent(void*) const override {}
  void synchronizeDevice(c10::DeviceIndex) const override {}
};

template <class Interface> struct Hooks : Interface {
  void init() const override {}
  bool isBuilt() const override { return true; }
  bool isAvailable() const override { return true; }
  bool hasPrimaryContext(c10::DeviceIndex) const override { return true; }
  c10::DeviceIndex deviceCount() const override { return 1; }
  c10::DeviceIndex getCurrentDevice() const override { return 0; }
  c10::Allocator* getPinnedMemoryAllocator() const override { return c10::GetCPUAllocator(); }
  const at::Generator& getDefaultGenerator(c10::DeviceIndex) const override { return default_generator(); }
  at::Generator getNewGenerator(c10::DeviceIndex) const override { return new_generator(); }
};

}  // namespace

// What the Python half calls.
extern "C" {

void register_device(bool is_mps) {
  emulated_type = is_mps ? DeviceType::MPS : DeviceType::CUDA;
  c10::SetAllocator(emulated_type, &allocator);
  if (is_mps) {
    c10::impl::registerDeviceGuard(emulated_type, new Guard<DeviceType::MPS>);
    at::MPSHooksRegistry()->Register("MPSHooks", [] { return std::make_unique<Hooks<at::MPSHooksInterface>>(); });
  } else {
    c10::impl::registerDeviceGuard(emulated_type, new Guard<DeviceType::CUDA>);
    at::CUDAHooksRegistry()->Register(
        "CUDAHooks", [](at::CUDAHooksArgs) { return std::make_unique<Hooks<at::CUDAHooksInterface>>(); });
  }
}

void serve_operator(const char* name, const char* overload, const char* dispatch_key, int traits) {
  static auto& library = immortal<torch::Library>(torch::Library::IMPL, "aten", std::nullopt, __FILE__, __LINE__);
  const std::string qualified = std::string(name) + "." + overload;
  traits_by_operator[qualified] = traits;
  auto function = torch::CppFunction::makeFromBoxedFunction<&kernel>();
  library.impl(*overload ? qualified.c_str() : name,
               torch::dispatch(c10::parseDispatchKey(dispatch_key), std::move(function)));
}

const char* take_syncs() {
  static std::string taken;
  std::lock_guard<std::mutex> guard(syncs_lock);
  taken = std::exchange(syncs, "");
  return taken.c_str();
}

void forbid_syncs(bool are_errors) { are_syncs_errors = are_errors; }

void set_seed(uint64_t seed) { default_generator().unsafeGetGeneratorImpl()->set_current_seed(seed); }

void set_random_state(c10::TensorImpl* state) { default_generator().unsafeGetGeneratorImpl()->set_state(*state); }

void get_random_state(c10::TensorImpl* state) {
  memcpy(state->mutable_data(), default_generator().unsafeGetGeneratorImpl()->get_state()->data(), state->numel());
}

void resize_storage(c10::StorageImpl* storage, size_t bytes) {
  c10::DataPtr data = allocator.allocate(bytes);
  if (size_t kept = std::min(bytes, storage->nbytes())) memcpy(data.get(), storage->data(), kept);
  storage->set_data_ptr_noswap(std::move(data));
  storage->set_nbytes(bytes);
}

bool is_capturing() { return graphs.is_capturing; }

int begin_capture() {
  graphs.is_capturing = true;
  graphs.calls.emplace_back();
  return graphs.calls.size() - 1;
}

void end_capture() {
  c10::InferenceMode uncounted;
  graphs.is_capturing = false;
  for (; !graphs.overwritten.empty(); graphs.overwritten.pop_back())
    graphs.overwritten.back().first.copy_(graphs.overwritten.back().second);
}

void replay(int graph) {
  c10::InferenceMode uncounted;
  for (const RecordedCall& call : graphs.calls[graph]) {
    Stack stack = call.inputs;
    call.op.redispatchBoxed(call.keys, &stack);
    auto output = call.outputs.begin();
    for (const IValue& value : stack) for_each_tensor(value, [&](const Tensor& result) { (output++)->copy_(result); });
  }
}

}  // extern "C"
