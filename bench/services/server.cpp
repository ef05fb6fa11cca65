#include "services/server.hpp"

#include <dlfcn.h>
#include <fcntl.h>
#include <grp.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <sys/wait.h>

#include <csignal>
#include <filesystem>
#include <fstream>
#include <sstream>

namespace poolalloc::bench {
namespace {

constexpr uid_t kNobody = 65534;

std::string text_of(const std::string& path) {
  std::ostringstream text;
  text << std::ifstream(path).rdbuf();
  return text.str();
}

std::filesystem::path file_of_malloc() {
  Dl_info found{};
  if (dladdr(dlsym(RTLD_DEFAULT, "malloc"), &found) == 0) fail("cannot tell whose malloc this is");
  return std::filesystem::canonical(found.dli_fname);
}

}  // namespace

Connection::Connection(int socket) : replies_(fdopen(socket, "r")) {
  if (replies_ == nullptr) fail("cannot read from the server");
}

void Connection::send(const std::string& text) const {
  if (::send(fileno(replies_), text.data(), text.size(), MSG_NOSIGNAL) != std::ssize(text)) {
    fail("cannot write to the server");
  }
}

std::string Connection::next_line() {
  std::array<char, 256> line{};
  if (std::fgets(line.data(), line.size(), replies_) == nullptr) fail("the server has ended");
  return line.data();
}

std::string Connection::next_bytes(size_t count) {
  std::string bytes(count, '\0');
  bytes.resize(std::fread(bytes.data(), 1, count, replies_));
  return bytes;
}

Server::Server(Account account) : as_nobody_(account == kNotRoot && geteuid() == 0) {
  if (mkdtemp(folder_.data()) == nullptr) fail("cannot make a folder for the server");
  const std::filesystem::path library = file_of_malloc();
  allocator_ = library;
  if (!as_nobody_) return;
  if (chown(folder_.c_str(), kNobody, kNobody) != 0) fail("cannot hand the folder over");
  if (library.filename().string().starts_with("libc.")) return;
  allocator_ = folder_ / library.filename();
  std::filesystem::copy_file(library, allocator_);
  std::filesystem::permissions(allocator_, std::filesystem::perms::others_read,
                               std::filesystem::perm_options::add);
}

Server::~Server() {
  // On this signal PostgreSQL and gunicorn do not wait for their clients.
  if (process_ != 0 && kill(process_, SIGINT) == 0) waitpid(process_, nullptr, 0);
  std::filesystem::remove_all(folder_);
}

pid_t Server::spawn(const std::string& program, const Words& words, bool preloaded) const {
  std::vector<char*> arguments;
  for (const std::string& word : words) arguments.push_back(const_cast<char*>(word.c_str()));
  arguments.push_back(nullptr);
  if (const pid_t child = start_child(); child != 0) return child;
  const int log = open((folder_ + "/log").c_str(), O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, 0600);
  dup2(log, STDOUT_FILENO);
  dup2(log, STDERR_FILENO);
  if (as_nobody_) {
    if (setgroups(0, nullptr) != 0 || setgid(kNobody) != 0 || setuid(kNobody) != 0) {
      fail("cannot give up root");
    }
    prctl(PR_SET_PDEATHSIG, SIGKILL);  // the change of user has cleared it
    setenv("LD_PRELOAD", allocator_.c_str(), 1);
  }
  if (!preloaded) unsetenv("LD_PRELOAD");
  if (chdir(folder_.c_str()) == 0) execv(program.c_str(), arguments.data());
  fail(Text("cannot run %s", program.c_str()));
}

void Server::start(const std::string& program, const Words& words, const char* ready) {
  process_ = spawn(program, words, true);
  for (; log().find(ready) == std::string::npos; sleep_for(0.01)) {
    if (waitpid(process_, nullptr, WNOHANG) != 0) give_up("the server did not start");
  }
  if (text_of(Text("/proc/%d/maps", process_).c_str()).find(allocator_) == std::string::npos) {
    give_up("the server did not load the allocator");
  }
}

int Server::connect(const std::string& name) const {
  sockaddr_un address{AF_UNIX, {}};
  (folder_ + "/" + name).copy(address.sun_path, sizeof address.sun_path - 1);
  const int descriptor = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
  if (::connect(descriptor, reinterpret_cast<sockaddr*>(&address), sizeof address) != 0) {
    give_up("cannot connect to the server");
  }
  return descriptor;
}

pid_t Server::start_tool(const Words& words) const { return spawn(words[0], words, false); }

void Server::await_tool(pid_t tool) const {
  int status = 0;
  if (waitpid(tool, &status, 0) != tool || status != 0) give_up("a tool has failed");
}

std::string Server::log() const { return text_of(folder_ + "/log"); }

void Server::give_up(const char* what) const { fail((log() + what).c_str()); }

std::string find_program(const Words& names, const std::string& folder) {
  const char* path = std::getenv("PATH");
  for (const std::string& name : names) {
    std::istringstream folders(folder + ":" + (path != nullptr ? path : ""));
    for (std::string each; std::getline(folders, each, ':');) {
      std::string file = each + "/" + name;
      if (each.starts_with('/') && access(file.c_str(), X_OK) == 0) return file;
    }
  }
  fail(Text("%s is not installed", names[0].c_str()));
}

}  // namespace poolalloc::bench
