PYTHON ?= python3
BIN := .venv/bin
unexport PYTHONDONTWRITEBYTECODE  # or each command would compile torch's Python files again
NATIVE := $(shell find unfold/native -name '*.h' -o -name '*.cpp' -o -name flags.mk)

.PHONY: train test test-slow lint pytest bench lib install sanitize test-installed test-clang test-aarch64 setup environment FORCE

train: environment  ## the main job; pass overrides as ARGS="model=apsm_plus"
	$(BIN)/python train.py $(ARGS)

test: setup
	$(MAKE) -j2 --no-print-directory lint pytest

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

pytest: setup
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not slow"

test-slow: setup
	$(BIN)/pytest -q -n 2 --dist worksteal -m slow

bench: setup
	$(BIN)/python benchmarks/guided.py
	$(BIN)/python benchmarks/soft.py
	$(BIN)/python benchmarks/extrinsic.py
	$(BIN)/python benchmarks/slots.py
	$(BIN)/python benchmarks/elements.py
	$(BIN)/python benchmarks/two_layers.py
	$(BIN)/python benchmarks/deadline.py
	$(BIN)/python benchmarks/waits.py
	$(BIN)/python benchmarks/rivals.py
	$(BIN)/python benchmarks/ablation.py
	$(BIN)/python benchmarks/population.py
	$(BIN)/python benchmarks/speed.py $(ARGS)

sanitize: setup
	scripts/sanitize.sh $(BIN)/python

test-installed: setup
	scripts/installed.sh $(BIN)/python

# The C library from other compilers. Debian has them in clang, g++-aarch64-linux-gnu and qemu-user.
PORTABLE := $(BIN)/pytest -q tests/native/test_portable.py
AARCH64 ?= aarch64-linux-gnu

test-clang: setup
	CC=clang CXX=clang++ EMULATOR=env $(PORTABLE)

test-aarch64: setup
	CC=$(AARCH64)-gcc CXX=$(AARCH64)-g++ AR=$(AARCH64)-ar EMULATOR="qemu-aarch64 -L /usr/$(AARCH64)" $(PORTABLE)

# The instruction sets to compile for: by default this processor's, or all, or a list.
PROCESSOR := $(shell $(CXX) -march=native -dM -E -x c++ /dev/null 2>/dev/null | grep -Eo '__(AVX2|AVX512DQ)__')
UNFOLD_SETS ?= $(or $(if $(findstring AVX512,$(PROCESSOR)),avx512),$(if $(PROCESSOR),avx2),baseline)
BUILT := $(shell cat .venv/kernel 2>/dev/null)
LACKING := $(if $(filter all,$(BUILT)),,$(filter-out $(BUILT),$(UNFOLD_SETS)))

setup: environment
	@$(MAKE) -s .venv/imported

# pip installs on one core while the kernel compiles.
environment:
	@$(MAKE) -s $(if $(findstring jobserver,$(MAKEFLAGS)),,-j2) .venv/installed .venv/kernel

.venv/created:
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -q -c constraints.txt "setuptools>=77"
	touch $@

.venv/installed: pyproject.toml setup.py constraints.txt | .venv/created
	echo "Installing into .venv, which takes a few minutes the first time."
	UNFOLD_SETS=none $(BIN)/python -m pip install -q --no-compile -c constraints.txt -e ".[dev]"
	touch $@

# pip would compile every file to bytecode, and few are used. An import compiles those that are.
.venv/imported: .venv/installed
	$(BIN)/python -c "import unfold.cli.train, unfold.cli.evaluate, unfold.training.fit, sionna.phy.channel"
	touch $@

.venv/kernel: setup.py $(NATIVE) $(if $(LACKING),FORCE) | .venv/created
	echo "Compiling the native back end for: $(UNFOLD_SETS)."
	rm -f $@ unfold/native/_kernel*.so build/lib*/unfold/native/_kernel*.so
	UNFOLD_SETS="$(UNFOLD_SETS)" nice $(BIN)/python setup.py -q build_ext --inplace --force
	echo "$(UNFOLD_SETS)" > $@

# The C library needs only a compiler. It has no threads, and only the kernels that a receiver runs.
include unfold/native/flags.mk
LIB ?= build/lib
PREFIX ?= /usr/local
VERSION := $(shell sed -n 's/^__version__ = "\(.*\)"/\1/p' unfold/__init__.py)
FLAGS += -fPIC -fvisibility=hidden -fno-exceptions -fno-rtti -DFOR_RECEIVERS
SETS := baseline $(if $(findstring x86_64,$(shell $(CXX) -dumpmachine 2>/dev/null)),avx2 avx512)
OBJECTS := $(SETS:%=$(LIB)/kernel-%.o) $(SETS:%=$(LIB)/slot-%.o) $(LIB)/unfold.o $(LIB)/receiver.o

lib: $(LIB)/libunfold.a $(LIB)/libunfold.so $(LIB)/unfold.h

install: lib
	install -d "$(DESTDIR)$(PREFIX)/include" "$(DESTDIR)$(PREFIX)/lib/pkgconfig"
	install -m 644 $(LIB)/unfold.h "$(DESTDIR)$(PREFIX)/include"
	install -m 644 $(LIB)/libunfold.a $(LIB)/libunfold.so "$(DESTDIR)$(PREFIX)/lib"
	sed 's|@PREFIX@|$(abspath $(PREFIX))|; s|@VERSION@|$(VERSION)|' unfold/native/unfold.pc.in \
	  > "$(DESTDIR)$(PREFIX)/lib/pkgconfig/unfold.pc"

$(LIB)/unfold.h: unfold/native/unfold.h
	mkdir -p $(LIB)
	cp $< $@

$(LIB)/kernel-%.o: $(NATIVE) $(LIB)/unfold.h
	$(CXX) $(FLAGS) $(FLAGS_$*) -DENTRY=unfold_$* $(CXXFLAGS) -c unfold/native/entry.cpp -o $@

$(LIB)/slot-%.o: $(NATIVE) $(LIB)/unfold.h
	$(CXX) $(FLAGS) $(FLAGS_$*) -DENTRY=unfold_slot_$* $(CXXFLAGS) -c unfold/native/slot/run.cpp -o $@

$(LIB)/receiver.o: unfold/native/slot/receiver.cpp $(NATIVE) $(LIB)/unfold.h
	$(CXX) $(FLAGS) $(CXXFLAGS) -c $< -o $@

$(LIB)/unfold.o: unfold/native/unfold.cpp $(NATIVE) $(LIB)/unfold.h
	$(CXX) $(FLAGS) $(CXXFLAGS) -c $< -o $@

$(LIB)/libunfold.a: $(OBJECTS)
	$(AR) rcs $@ $^

$(LIB)/libunfold.so: $(OBJECTS)
	$(CC) -shared $(LDFLAGS) $^ -lm -o $@
