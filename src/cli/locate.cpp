#include "cli/locate.hpp"

#include <sys/auxv.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <climits>
#include <cstdlib>
#include <cstring>

#include "cli/failure.hpp"

namespace poolalloc::cli {
namespace {

// Empty if there is no such file.
std::string real_path(const char* path) {
  char resolved[PATH_MAX];
  return realpath(path, resolved) != nullptr ? resolved : "";
}

std::string own_directory() {
  std::string self = real_path("/proc/self/exe");
  if (self.empty()) self = real_path(reinterpret_cast<const char*>(getauxval(AT_EXECFN)));
  return self.substr(0, self.rfind('/'));
}

// 0, or the errno value that describes why `path` cannot be run.
int execution_error(const std::string& path) {
  struct stat status {};
  if (stat(path.c_str(), &status) != 0) return errno;
  if (S_ISDIR(status.st_mode)) return EISDIR;
  return access(path.c_str(), X_OK) == 0 ? 0 : errno;
}

Failure cannot_run(const std::string& path, int error) {
  return {error == ENOENT ? kNotFound : kCannotExecute,
          "cannot run '" + path + "': " + std::strerror(error)};
}

std::string prepend_to_variable(const std::string& name, const std::string& entry) {
  const char* old = std::getenv(name.c_str());
  return name + "=" + entry + (old != nullptr && *old != '\0' ? std::string(":") + old : "");
}

}  // namespace

std::string find_library() {
  const std::string here = own_directory();
  const std::string places[] = {here, here + "/" POOLALLOC_BIN_TO_LIB, POOLALLOC_LIBDIR};
  std::string tried;
  for (const std::string& place : places) {
    std::string library = real_path((place + "/" POOLALLOC_SONAME).c_str());
    if (!library.empty() && access(library.c_str(), R_OK) == 0) return library;
    tried += (tried.empty() ? "" : ", ") + place;
  }
  throw Failure(kCannotPrepare, "cannot find a readable " POOLALLOC_SONAME "; looked in " + tried);
}

std::string find_command(const std::string& name) {
  if (name.find('/') != std::string::npos) {
    if (const int error = execution_error(name)) throw cannot_run(name, error);
    return name;
  }
  const char* variable = std::getenv("PATH");
  const std::string path = variable != nullptr ? variable : "/bin:/usr/bin";
  std::string refused;
  for (size_t start = 0, end = 0; start <= path.size(); start = end + 1) {
    end = std::min(path.find(':', start), path.size());
    std::string candidate = (end == start ? "." : path.substr(start, end - start)) + "/" + name;
    const int error = execution_error(candidate);
    if (error == 0) return candidate;
    // An unsearchable directory on PATH gives EACCES too, but holds nothing that we know of.
    if (error == EACCES && refused.empty() && access(candidate.c_str(), F_OK) == 0) {
      refused = candidate;
    }
  }
  if (!refused.empty()) throw cannot_run(refused, EACCES);
  std::string message = "command '" + name + "' not found on PATH";
  if (execution_error("./" + name) == 0) {
    message += "; did you mean ./" + name + "?";
  } else if (name.find(' ') != std::string::npos) {
    message += "; give each argument as a word of its own, or use sh -c";
  } else if (name.find('=') != std::string::npos) {
    message += "; to set a variable, use env " + name + " COMMAND";
  }
  throw Failure(kNotFound, message);
}

std::vector<std::string> preload_settings(const std::string& library) {
  if (library.find_first_of(" :") == std::string::npos) {
    return {prepend_to_variable("LD_PRELOAD", library)};
  }
  // The loader splits LD_PRELOAD at spaces and colons, LD_LIBRARY_PATH at colons and semicolons,
  // and knows no escapes.
  const size_t slash = library.rfind('/');
  const std::string name = library.substr(slash + 1);
  if (library.find_first_of(":;") != std::string::npos || name.find(' ') != std::string::npos) {
    throw Failure(kCannotPrepare, "the loader cannot preload '" + library +
                                      "': move it to a path without colons and spaces");
  }
  return {prepend_to_variable("LD_PRELOAD", name),
          prepend_to_variable("LD_LIBRARY_PATH", library.substr(0, slash))};
}

}  // namespace poolalloc::cli
